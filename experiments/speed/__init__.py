"""jaxfly's speed beside its peers', in one run. Needs the `peers` extra and an idle machine."""
