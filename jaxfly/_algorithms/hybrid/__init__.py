from jaxfly._algorithms.baselines import de


def hybrid():
    return de()
