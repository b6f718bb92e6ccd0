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
using Lagrange = Dune::Fem::DynamicLagrangeDiscreteFunctionSpace<Scalars, AdaptiveView,
                                                                 Dune::Fem::SimpleStorage>;
using Element = Grid::Codim<0>::Entity;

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
  using Column = Dune::Fem::AdaptiveDiscreteFunction<Lagrange>;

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
  std::optional<Lagrange> space_;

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
    for (py::ssize_t p = 0; p < points.shape(0); ++p) factory.insertVertex(pointAt(points.data(p)));
    for (py::ssize_t c = 0; c < cells.shape(0); ++c)
      factory.insertElement(Dune::GeometryTypes::simplex(dim),
                            std::vector<unsigned int>(cells.data(c), cells.data(c) + dim + 1));
    grid_ = factory.createGrid();
    if (grid_->comm().size() > 1) grid_->loadBalance();
    carry(std::make_unique<Cargo>());
  }

  auto cells() const { return elements(grid_->leafGridView(), Dune::Partitions::interior); }

  Reals corners() const {
    return cornersWith([](const Element&) {});
  }

  template <class Visit>
  Reals cornersWith(Visit visit) const {
    std::vector<double> found;
    found.reserve(std::size_t(grid_->hierarchicIndexSet().size(0)) * (dim + 1) * dim);
    for (const auto& element : cells()) {
      const auto geometry = element.geometry();
      for (int k = 0; k <= dim; ++k)
        for (const double x : Point(geometry.corner(k))) found.push_back(x);
      visit(element);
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

  // Bisect the marked cells of this level, and so many times in all. Nothing is carried.
  // This is ALUGrid's `adapt` without its search for cells to join, and without the walks through
  // the whole forest that follow it. Those take longer than the bisection.
  void refine(const Integers& marks, int level, int times) {
    std::vector<ALUGrid::Gitter::helement_STI*> chosen, children;
    const int* mark = marks.data();
    for (const auto& element : cells())
      if (*mark++ && element.level() == level)
        chosen.push_back(const_cast<Item*>(static_cast<const Item*>(&element.impl().getItem())));
    for (int k = 0; k < times; ++k) {
      for (auto* cell : chosen)
        if (cell->leaf()) static_cast<Item*>(cell)->request(Item::myrule_t::bisect);
      (grid_->myGrid().*&Bisector::refine)();
      if (k == times - 1) break;
      for (auto* cell : chosen)
        for (auto* child = cell->down(); child; child = child->next()) children.push_back(child);
      chosen = std::exchange(children, {});
    }
    *grid_.*&Books::maxlevel_ = std::max(grid_->maxLevel(), level + times);
    (*grid_.*&Books::calcExtras)();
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

  // From now on, carry these values, nodes x columns, and zero in the cells that are not kept.
  // `nodes` has a row for each kept cell, and `places` says where they lie in the reference cell.
  void load(const Integers& kept, const Integers& nodes, const Reals& places, int order,
            const Reals& values) {
    (*grid_.*&Books::clearIsNewMarkers)();  // as `refine` has left them
    carry(std::make_unique<Cargo>(*grid_, order, values.shape(1)));
    eachCarried(kept, nodes, places,
                [&](int node, int k, double& own) { own = values.at(node, k); });
  }

  // Take them back, at `count` nodes of the grid as it is now.
  Reals unload(const Integers& kept, const Integers& nodes, const Reals& places,
               std::size_t count) {
    Reals values({count, cargo_->columns.size()});
    eachCarried(kept, nodes, places,
                [&](int node, int k, double& own) { values.mutable_at(node, k) = own; });
    carry(std::make_unique<Cargo>());
    return values;
  }

  const Grid& grid() const { return *grid_; }

private:
  using Item = ALUGrid::Gitter::Geometric::Tetra;  // also in 2D
  struct Bisector : ALUGrid::Gitter {
    using Gitter::refine;
  };
  struct Books : Grid {
    using ALU3dGrid::calcExtras, ALU3dGrid::clearIsNewMarkers, ALU3dGrid::maxlevel_;
  };

  void carry(std::unique_ptr<Cargo> cargo) {
    manager_.reset();
    cargo_ = std::move(cargo);
    manager_ = std::make_unique<Manager>(*grid_, *cargo_);
  }

  template <class Visit>
  void eachCarried(const Integers& kept, const Integers& nodes, const Reals& places, Visit visit) {
    auto& columns = cargo_->columns;
    const Lagrange& space = columns[0].space();
    const Lagrange::LagrangePointSetType points(Dune::GeometryTypes::simplex(dim), space.order());
    std::vector<std::size_t> ours(points.nop()), theirs(points.nop());
    for (std::size_t k = 0; k < ours.size(); ++k)
      while ((pointAt(places.data(ours[k])) - points.point(k)).two_norm() > 1e-6) ++ours[k];
    const int *isKept = kept.data(), *own = nodes.data();
    for (const auto& element : cells()) {
      if (!*isKept++) continue;
      space.blockMapper().map(element, theirs);
      for (std::size_t column = 0; column < columns.size(); ++column)
        for (std::size_t k = 0; k < ours.size(); ++k)
          visit(own[ours[k]], column, columns[column].leakPointer()[theirs[k]]);
      own += ours.size();
    }
  }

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
