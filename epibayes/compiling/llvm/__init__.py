"""Our own compiler, from a PyTensor graph to LLVM code. It is imported only to compile."""
