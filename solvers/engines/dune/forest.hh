// An ALUGrid that Dune-Fem adapts and balances, and the functions that it carries along.
// Coordinates are those of the lattice, so Dune's absolute tolerances never meet the user's units.

#include <deque>
#include <dune/alugrid/grid.hh>
#include <dune/fem/function/adaptivefunction.hh>
#include <dune/fem/gridpart/adaptiveleafgridpart.hh>
#include <dune/fem/space/common/adaptationmanager.hh>
#include <dune/fem/space/lagrange.hh>

namespace {

using Grid = Dune::ALUGrid<dim, dim, Dune::simplex, Dune::conforming>;
using AdaptiveView = Dune::Fem::AdaptiveLeafGridPart<Grid>;
using Scalars = Dune::Fem::FunctionSpace<double, double, dim, 1>;
template <class On>
using Lagrange =
    Dune::Fem::DynamicLagrangeDiscreteFunctionSpace<Scalars, On, Dune::Fem::SimpleStorage>;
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

// Any number of Lagrange functions on all cells, with Dune-Fem's restriction and prolongation.
class Cargo : public Dune::Fem::RestrictProlongInterfaceDefault<
                  Dune::Fem::RestrictProlongTraits<Cargo, double>> {
  using Column = Dune::Fem::AdaptiveDiscreteFunction<Lagrange<AdaptiveView>>;

public:
  Cargo() = default;

  Cargo(Grid& grid, int order, int count) {
    view_.emplace(grid);
    space_.emplace(*view_, order);
    for (int k = 0; k < count; ++k) {
      columns.emplace_back("column", *space_).clear();
      transfers_.emplace_back(columns.back());
    }
  }

  void restrictLocal(const Element& father, const Element& son, bool first) const {
    for (const auto& transfer : transfers_) transfer.restrictLocal(father, son, first);
  }
  void restrictFinalize(const Element& father) const {
    for (const auto& transfer : transfers_) transfer.restrictFinalize(father);
  }
  void prolongLocal(const Element& father, const Element& son, bool first) const {
    for (const auto& transfer : transfers_) transfer.prolongLocal(father, son, first);
  }
  template <class List>
  void addToList(List&) {}  // no ghost cell is ever read
  template <class Balancer>
  void addToLoadBalancer(Balancer& balancer) {
    for (auto& transfer : transfers_) transfer.addToLoadBalancer(balancer);
  }

private:
  std::optional<AdaptiveView> view_;
  std::optional<Lagrange<AdaptiveView>> space_;

public:
  std::deque<Column> columns;

private:
  std::deque<Dune::Fem::RestrictProlongDefault<Column>> transfers_;
};

// Arrays have an entry for each of this rank's cells, in the order of `corners`.
class Forest {
  using Manager = Dune::Fem::AdaptationManager<Grid, Cargo>;

public:
  // Rank 0 gives the macro grid; the others give empty arrays.
  Forest(const Reals& points, const Integers& cells) {
    const Quiet quiet;
    Grid::setLoadBalanceMethod(spaceFillingCurve, 0.0, mostLoad);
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
    load(std::make_unique<Cargo>());
  }

  auto cells() const { return elements(grid_->leafGridView(), Dune::Partitions::interior); }

  Reals corners() const {
    std::vector<double> found;
    for (const auto& element : cells()) {
      const auto geometry = element.geometry();
      for (int k = 0; k <= dim; ++k)
        for (const double x : Point(geometry.corner(k))) found.push_back(x);
    }
    return asArray(found);
  }

  // Bisect the marked cells or join them, as far as the grid stays conforming.
  void adapt(const Integers& marks, bool joins) {
    const int* mark = marks.data();
    for (const auto& element : cells()) {
      const int own = *mark++;
      grid_->mark(own ? (joins ? -1 : 1) : -(joins && isInTheWay(element)), element);
    }
    manager_->Dune::Fem::AdaptationManagerBase<Grid, Cargo>::adapt();  // without its own balance
  }

  // Give each rank about as many of the cells that count.
  void balance(const Integers& counts) {
    const auto& indices = grid_->hierarchicIndexSet();
    std::vector<int> weights(indices.size(0), 1);
    const int* count = counts.data();
    for (Element element : cells()) {
      while (element.hasFather()) element = element.father();
      weights[indices.index(element)] += 16 * *count++;
    }
    auto weight = [&](const Element& macro) { return weights[indices.index(macro)]; };
    grid_->loadBalance(weight, Dune::Fem::DofManager<Grid>::instance(*grid_));
  }

  // From now on, carry this.
  void load(std::unique_ptr<Cargo> cargo) {
    manager_.reset();
    cargo_ = std::move(cargo);
    manager_ = std::make_unique<Manager>(*grid_, *cargo_);
  }

  Cargo& cargo() { return *cargo_; }
  Grid& grid() const { return *grid_; }

private:
  // An unmarked cell keeps ALUGrid from joining along any edge of its father's, and so its
  // sibling's children. It cannot be joined before they are, so to mark it does no harm.
  static bool isInTheWay(const Element& element) {
    if (!element.hasFather()) return false;
    const Element father = element.father();
    for (const auto& son : descendantElements(father, element.level()))
      if (!son.isLeaf()) return true;
    return false;
  }

  static constexpr int spaceFillingCurve = 9;
  static constexpr double mostLoad = 1.03;  // over the mean, before cells are moved

  std::unique_ptr<Grid> grid_;
  std::unique_ptr<Cargo> cargo_;
  std::unique_ptr<Manager> manager_;
};

}  // namespace
