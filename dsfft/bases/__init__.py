"""The functions that a signal is expanded in: their values, and their neighbours."""
