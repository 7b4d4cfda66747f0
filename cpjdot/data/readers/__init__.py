"""One module for each file format. `cpjdot.data.inputs` chooses among them."""
