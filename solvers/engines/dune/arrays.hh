// What the other headers share: the dimension, and NumPy arrays.

// Dune-Fem would start a PETSc that it has found, and leave it the signals. Python starts its own.
#undef ENABLE_PETSC
#include <config.h>

#include <dune/common/fvector.hh>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

namespace {

namespace py = pybind11;

constexpr int dim = DDFEM_DIMENSION;

using Point = Dune::FieldVector<double, dim>;
using Reals = py::array_t<double, py::array::c_style | py::array::forcecast>;
using Integers = py::array_t<int, py::array::c_style | py::array::forcecast>;
using Strided = py::array_t<double, py::array::forcecast>;  // so a broadcast is not copied

// The array takes over the vector's memory.
template <class T>
py::array_t<T> asArray(std::vector<T>& values) {
  auto* kept = new std::vector<T>(std::move(values));
  const py::capsule owner(kept, [](void* own) { delete static_cast<std::vector<T>*>(own); });
  return py::array_t<T>(kept->size(), kept->data(), owner);
}

Point pointAt(const double* coordinates) {
  Point point;
  std::copy_n(coordinates, dim, point.begin());
  return point;
}

void require(bool fits, const char* what) {
  if (!fits) throw py::value_error(what);
}

}  // namespace
