"""What can be found out about a model besides its runs. Each subject has a folder."""
