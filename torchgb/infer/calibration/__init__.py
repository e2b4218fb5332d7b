"""Choose the learning rate eta so that intervals hold."""
