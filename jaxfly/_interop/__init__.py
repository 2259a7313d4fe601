"""jaxfly behind other libraries' interfaces."""
