// What the other headers share: the dimension, and NumPy arrays.

#include <config.h>

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

namespace {

namespace py = pybind11;

constexpr int dim = DDFEM_DIMENSION;

using Reals = py::array_t<double, py::array::c_style | py::array::forcecast>;
using Integers = py::array_t<int, py::array::c_style | py::array::forcecast>;

template <class T>
py::array_t<T> asArray(const std::vector<T>& values) {
  return py::array_t<T>(values.size(), values.data());
}

}  // namespace
