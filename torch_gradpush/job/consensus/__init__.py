"""One model from many: ``z_bar``, its measurement, and the tensors that are not gossiped."""
