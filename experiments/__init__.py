"""The papers reproduced, and jaxfly beside its peers. Run each as `python -m experiments.NAME`."""
