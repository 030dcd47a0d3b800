// A list of formulas that can be looked up by name on the host and dispatched by index on any device.
#pragma once

#include <string_view>

#ifdef __CUDACC__
#define HOST_DEVICE __host__ __device__
#else
#define HOST_DEVICE
#endif

namespace splitting {

template <template <class> class... Formulas>
struct Catalogue {
  // The position of a formula, or -1.
  static int find(std::string_view name) {
    int index = 0;
    return ((name == Formulas<float>::kName || (++index, false)) || ...) ? index : -1;
  }

  // Calls f with the formula at `index`, built in precision T from its coefficients.
#ifdef __CUDACC__
#pragma nv_exec_check_disable
#endif
  template <class T, class Coefficient, class F>
  HOST_DEVICE static void visit(int index, const Coefficient* coefficients, F&& f) {
    int position = 0;
    (void)((index == position++ && (f(Formulas<T>(coefficients)), true)) || ...);
  }
};

}  // namespace splitting
