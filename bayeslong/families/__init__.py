"""Response distributions and links, each written once in PyTensor."""
