// A list of formulas that can be looked up by name on the host and dispatched by index on any device.
#pragma once

#include <string_view>
#include <type_traits>

#ifdef __CUDACC__
#define HOST_DEVICE __host__ __device__
#else
#define HOST_DEVICE
#endif

namespace splitting {

// A formula that wraps another, its Inner, goes by both names in a row.
template <class Formula>
bool is_named(std::string_view name) {
  const std::string_view own = Formula::kName;
  if constexpr (std::is_void_v<typename Formula::Inner>) {
    return name == own;
  } else {
    return name.substr(0, own.size()) == own && is_named<typename Formula::Inner>(name.substr(own.size()));
  }
}

template <class... Formulas>
struct Catalogue {
  // The position of a formula, or -1.
  static int find(std::string_view name) {
    int index = 0;
    return ((is_named<Formulas>(name) || (++index, false)) || ...) ? index : -1;
  }

  // Calls f with the formula at `index`, built from its coefficients.
#ifdef __CUDACC__
#pragma nv_exec_check_disable
#endif
  template <class T, class F>
  HOST_DEVICE static void visit(int index, const T* coefficients, F&& f) {
    int position = 0;
    (void)((index == position++ && (f(Formulas(coefficients)), true)) || ...);
  }
};

}  // namespace splitting
