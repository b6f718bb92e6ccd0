// One rank's part of an ALUGrid: refined, balanced, filtered, and with a Lagrange space on it.
// Coordinates are those of the lattice, so Dune's absolute tolerances never meet the user's units.

#include <dune/alugrid/grid.hh>
#include <dune/fem/function/adaptivefunction.hh>
#include <dune/fem/gridpart/adaptiveleafgridpart.hh>
#include <dune/fem/gridpart/filter/simple.hh>
#include <dune/fem/gridpart/filteredgridpart.hh>
#include <dune/fem/space/lagrange.hh>

namespace {

using Grid = Dune::ALUGrid<dim, dim, Dune::simplex, Dune::conforming>;
using AdaptiveView = Dune::Fem::AdaptiveLeafGridPart<Grid>;
using Filter = Dune::Fem::SimpleFilter<AdaptiveView>;
using View = Dune::Fem::FilteredGridPart<AdaptiveView, Filter, true>;
using Scalars = Dune::Fem::FunctionSpace<double, double, dim, 1>;
using Space =
    Dune::Fem::DynamicLagrangeDiscreteFunctionSpace<Scalars, View, Dune::Fem::SimpleStorage>;
using Function = Dune::Fem::AdaptiveDiscreteFunction<Space>;
using Element = Grid::Codim<0>::Entity;
using Point = Dune::FieldVector<double, dim>;

// The grid factory prints notes whatever its verbosity.
struct Quiet {
  std::streambuf *out = std::cout.rdbuf(nullptr), *err = std::cerr.rdbuf(nullptr);
  ~Quiet() {
    std::cout.rdbuf(out);
    std::cerr.rdbuf(err);
  }
};

class Part {
public:
  // Rank 0 gives the macro grid; the others give empty arrays.
  Part(const Reals& points, const Integers& cells) {
    const Quiet quiet;
    Dune::GridFactory<Grid> factory;
    factory.disableCompatibilityCheck();  // the cells come in the order that bisection assumes
    for (py::ssize_t p = 0; p < points.shape(0); ++p) {
      Point point;
      std::copy_n(points.data(p), dim, point.begin());
      factory.insertVertex(point);
    }
    for (py::ssize_t c = 0; c < cells.shape(0); ++c)
      factory.insertElement(Dune::GeometryTypes::simplex(dim),
                            std::vector<unsigned int>(cells.data(c), cells.data(c) + dim + 1));
    grid_ = factory.createGrid();
    if (grid_->comm().size() > 1) grid_->loadBalance();
  }

  // The corners of this rank's cells, in the order that `bisect` and `keep` expect.
  Reals corners() const {
    std::vector<double> found;
    for (const auto& element : elements(grid_->leafGridView(), Dune::Partitions::interior)) {
      const auto geometry = element.geometry();
      for (int k = 0; k <= dim; ++k)
        for (const double x : Point(geometry.corner(k))) found.push_back(x);
    }
    return asArray(found);
  }

  // Bisect the marked cells, and as many others as keep the grid conforming; then balance.
  void bisect(const Integers& marked) {
    const int* mark = marked.data();
    for (const auto& element : elements(grid_->leafGridView(), Dune::Partitions::interior))
      grid_->mark(*mark++, element);
    grid_->preAdapt();
    grid_->adapt();
    grid_->postAdapt();
    if (grid_->comm().size() > 1) grid_->loadBalance();
  }

  // Filter the grid, and build the space on what is left.
  void keep(const Integers& kept, int order) {
    adaptive_ = std::make_unique<AdaptiveView>(*grid_);
    const auto& indices = adaptive_->indexSet();
    std::vector<int> flags(indices.size(0), 0);
    const int* flag = kept.data();
    for (const auto& element : elements(grid_->leafGridView(), Dune::Partitions::interior))
      flags[indices.index(element)] = *flag++;
    const Filter filter(*adaptive_, [&](const Element& e) { return flags[indices.index(e)]; }, 1);
    view_ = std::make_unique<View>(*adaptive_, filter);
    space_ = std::make_unique<Space>(*view_, order);
    buffer_ = std::make_unique<Function>("buffer", *space_);
    for (const auto& element : *space_) seeds_.push_back(element.seed());
  }

  // The nodes' positions, each kept cell's nodes, and where those lie on the reference simplex.
  py::tuple nodes() const {
    std::vector<double> positions(size() * dim), reference;
    std::vector<int> numbers;
    std::vector<std::size_t> own;
    const Space::LagrangePointSetType points(Dune::GeometryTypes::simplex(dim), space_->order());
    for (const auto& element : *space_) {
      const auto geometry = element.geometry();
      own.resize(points.nop());
      space_->blockMapper().map(element, own);
      const bool first = numbers.empty();
      for (std::size_t k = 0; k < own.size(); ++k) {
        const Point local = points.point(k), position = geometry.global(local);
        std::copy(position.begin(), position.end(), positions.begin() + own[k] * dim);
        if (first) reference.insert(reference.end(), local.begin(), local.end());
        numbers.push_back(own[k]);
      }
    }
    return py::make_tuple(asArray(positions), asArray(numbers), asArray(reference));
  }

  // At nodes that ranks share, replace each rank's values by their sum.
  void accumulate(double* values, std::size_t columns) {
    double* buffer = buffer_->leakPointer();
    for (std::size_t column = 0; column < columns; ++column) {
      for (std::size_t k = 0; k < size(); ++k) buffer[k] = values[k * columns + column];
      space_->communicate(*buffer_, Dune::Fem::DFCommunicationOperation::Add());
      for (std::size_t k = 0; k < size(); ++k) values[k * columns + column] = buffer[k];
    }
  }

  std::size_t size() const { return space_->size(); }
  const Grid& grid() const { return *grid_; }
  const Space& space() const { return *space_; }
  Element element(std::size_t cell) const { return grid_->entity(seeds_.at(cell)); }

private:
  std::unique_ptr<Grid> grid_;
  std::unique_ptr<AdaptiveView> adaptive_;
  std::unique_ptr<View> view_;
  std::unique_ptr<Space> space_;
  std::unique_ptr<Function> buffer_;
  std::vector<Element::EntitySeed> seeds_;
};

}  // namespace
