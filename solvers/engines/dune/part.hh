// The cells of a forest that this rank keeps, with a Lagrange space on them. The forest must not
// change until the part is closed.

#include <dune/fem/gridpart/filter/simple.hh>
#include <dune/fem/gridpart/filteredgridpart.hh>

namespace {

using Filter = Dune::Fem::SimpleFilter<AdaptiveView>;
using View = Dune::Fem::FilteredGridPart<AdaptiveView, Filter, true>;
using Space = Lagrange<View>;
using Function = Dune::Fem::AdaptiveDiscreteFunction<Space>;

class Part {
public:
  Part(Forest& forest, const Integers& kept, int order) : forest_(forest) {
    adaptive_ = std::make_unique<AdaptiveView>(forest.grid());
    const auto& indices = adaptive_->indexSet();
    std::vector<int> flags(indices.size(0), 0);
    const int* flag = kept.data();
    for (const auto& element : forest.cells()) flags[indices.index(element)] = *flag++;
    const Filter filter(*adaptive_, [&](const Element& e) { return flags[indices.index(e)]; }, 1);
    view_ = std::make_unique<View>(*adaptive_, filter);
    space_ = std::make_unique<Space>(*view_, order);
    buffer_ = std::make_unique<Function>("buffer", *space_);
    for (const auto& element : *space_) seeds_.push_back(element.seed());
  }

  // Have the forest carry these values, nodes x columns, and zero in the cells that are dropped.
  void load(const Reals& values) {
    forest_.load(std::make_unique<Cargo>(forest_.grid(), space_->order(), values.shape(1)));
    eachCarried([&](std::size_t node, int column, double& own) { own = values.at(node, column); });
  }

  // Take them back, at this part's nodes.
  Reals unload() {
    Reals values({size(), forest_.cargo().columns.size()});
    eachCarried([&](std::size_t node, int k, double& own) { values.mutable_at(node, k) = own; });
    forest_.load(std::make_unique<Cargo>());
    return values;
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

  // Let go of the forest. Nothing else may be called after this.
  void close() {
    buffer_.reset();
    space_.reset();
    view_.reset();
    adaptive_.reset();
  }

  std::size_t size() const { return space_->size(); }
  const Grid& grid() const { return forest_.grid(); }
  const Space& space() const { return *space_; }
  Element element(std::size_t cell) const { return grid().entity(seeds_.at(cell)); }

private:
  template <class Visit>
  void eachCarried(Visit visit) {
    auto& columns = forest_.cargo().columns;
    std::vector<std::size_t> nodes, places;
    for (const auto& element : *space_) {
      nodes.resize(space_->blockMapper().numDofs(element));
      places.resize(nodes.size());
      space_->blockMapper().map(element, nodes);
      columns[0].space().blockMapper().map(element, places);
      for (std::size_t column = 0; column < columns.size(); ++column)
        for (std::size_t k = 0; k < nodes.size(); ++k)
          visit(nodes[k], column, columns[column].leakPointer()[places[k]]);
    }
  }

  Forest& forest_;
  std::unique_ptr<AdaptiveView> adaptive_;
  std::unique_ptr<View> view_;
  std::unique_ptr<Space> space_;
  std::unique_ptr<Function> buffer_;
  std::vector<Element::EntitySeed> seeds_;
};

}  // namespace
