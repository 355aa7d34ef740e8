"""From the kernels' source to machine code in this process's memory."""
