// Owns the torch_splitting namespace. Each other file adds its own operators as a fragment.
#include <torch/csrc/stable/library.h>

STABLE_TORCH_LIBRARY(torch_splitting, m) {}
