// The module that Python sees.

#include <dune/geometry/quadraturerules.hh>

namespace {

template <int d>
py::tuple rule(int order) {
  std::vector<double> points, weights;
  for (const auto& point :
       Dune::QuadratureRules<double, d>::rule(Dune::GeometryTypes::simplex(d), order)) {
    points.insert(points.end(), point.position().begin(), point.position().end());
    weights.push_back(point.weight());
  }
  return py::make_tuple(asArray(points), asArray(weights));
}

}  // namespace

PYBIND11_MODULE(DDFEM_MODULE, module) {
  int count = 0;
  char** arguments = nullptr;
  Dune::Fem::MPIManager::initialize(count, arguments);  // mpi4py has started MPI itself

  module.def("rule",
             [](int d, int order) { return d == dim ? rule<dim>(order) : rule<dim - 1>(order); });

  py::class_<Forest>(module, "Forest", py::module_local())
      .def(py::init<const Reals&, const Integers&>())
      .def("corners", &Forest::corners)
      .def("adapt", &Forest::adapt)
      .def("balance", &Forest::balance);

  py::class_<Part>(module, "Part", py::module_local())
      .def(py::init<Forest&, const Integers&, int>(), py::keep_alive<1, 2>())
      .def("load", &Part::load)
      .def("unload", &Part::unload)
      .def("close", &Part::close)
      .def("nodes", &Part::nodes)
      .def("accumulate", [](Part& part, const Reals& given) {
        Reals values(given.size(), given.data());
        part.accumulate(values.mutable_data(), given.size() / part.size());
        return values;
      });

  py::class_<Galerkin>(module, "Galerkin", py::module_local())
      .def(py::init<const Part&>(), py::keep_alive<1, 2>())
      .def("add_vector", &Galerkin::addVector)
      .def("add_block", &Galerkin::addBlock)
      .def("take", &Galerkin::take);

  py::class_<Solver>(module, "Solver", py::module_local())
      .def(py::init<Part&, const Solver::Rows&, const Solver::Rows&, const Reals&, bool,
                    py::object, py::object>(),
           py::keep_alive<1, 2>())
      .def("direct", &Solver::direct)
      .def("iterate", &Solver::iterate);
}
