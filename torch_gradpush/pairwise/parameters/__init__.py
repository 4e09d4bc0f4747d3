"""Reading and correcting the tensors of one replica, on any devices and on one rank or several."""
