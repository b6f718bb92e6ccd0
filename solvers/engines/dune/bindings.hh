// The module that Python sees.

PYBIND11_MODULE(DDFEM_MODULE, module) {
  int count = 0;
  char** arguments = nullptr;
  Dune::Fem::MPIManager::initialize(count, arguments);  // mpi4py has started MPI itself

  py::class_<Forest>(module, "Forest", py::module_local())
      .def(py::init<const Reals&, const Integers&>())
      .def("corners", &Forest::corners)
      .def("adapt", &Forest::adapt)
      .def("refine", &Forest::refine)
      .def("balance", &Forest::balance)
      .def("load", &Forest::load)
      .def("unload", &Forest::unload);

  py::class_<Numbering>(module, "Numbering", py::module_local())
      .def(py::init<const Forest&, const Integers&>(), py::keep_alive<1, 2>())
      .def_readonly("corners", &Numbering::corners)
      .def("take", &Numbering::take);

  py::class_<Pattern>(module, "Pattern", py::module_local())
      .def(py::init<const Integers&, int>())
      .def("__len__", [](const Pattern& pattern) { return pattern.columns.size(); })
      .def("arrays", [](Pattern copy) {
        return py::make_tuple(asArray(copy.columns), asArray(copy.starts));
      });

  py::class_<Basis>(module, "Basis", py::module_local())
      .def(py::init<int, const Reals&>())
      .def("integrate", &integrate);
}
