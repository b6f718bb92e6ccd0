// Lagrange nodes on the cells of a forest that this rank keeps, and those that it shares.
// ALUGrid's own indices tell them apart. A filtered view would build two more sets of indices.

#include <dune/grid/common/datahandleif.hh>

namespace {

class Numbering : public Dune::CommDataHandleIF<Numbering, int> {
  static constexpr int slots = 2;  // an edge of order 3 has two nodes, and nothing has more

public:
  // Each of a cell's nodes is the mean of the corners in its row of `means`, which lists a corner
  // twice if the node is nearer to it. A walk through the forest is slow, so one finds all.
  Numbering(const Forest& forest, const Integers& means)
      : grid_(forest.grid()), indices_(grid_.hierarchicIndexSet()) {
    for (py::ssize_t k = 0; k < means.shape(0); ++k) {
      const int codim = nodes_.emplace_back(means.data(k), means.shape(1)).codim;
      numbers_[codim].resize(std::size_t(slots) * indices_.size(codim), -1);
    }
    entities_.reserve(indices_.size(0) * nodes_.size());
    corners = forest.cornersWith([&](const Element& element) {
      for (const Node& node : nodes_)
        entities_.push_back(indices_.subIndex(element, node.entity, node.codim));
    });
  }

  // The nodes' positions, and each kept cell's nodes. Then, for each copy of a node on another
  // rank: that rank, the node's number here, and its number there. Call it once.
  py::tuple take(const Integers& kept) {
    require(kept.size() * nodes_.size() == entities_.size(), "each cell is kept or not");
    std::vector<int> cells;
    cells.reserve(entities_.size());
    for (std::size_t c = 0; c < std::size_t(kept.size()); ++c)
      for (std::size_t k = 0; kept.data()[c] && k < nodes_.size(); ++k)
        cells.push_back(number(entities_[c * nodes_.size() + k], nodes_[k],
                               corners.data() + c * (dim + 1) * dim));
    if (grid_.comm().size() > 1)
      grid_.leafGridView().communicate(*this, Dune::InteriorBorder_InteriorBorder_Interface,
                                       Dune::ForwardCommunication);
    return py::make_tuple(asArray(positions_), asArray(cells), asArray(links_));
  }

  Reals corners;

  bool contains(int, int codim) const { return codim > 0 && !numbers_[codim].empty(); }
  bool fixedSize(int, int) const { return true; }
  template <class Entity>
  std::size_t size(const Entity&) const {
    return 1 + slots;
  }

  template <class Buffer, class Entity>
  void gather(Buffer& buffer, const Entity& entity) const {
    buffer.write(int(grid_.comm().rank()));
    for (int slot = 0; slot < slots; ++slot) buffer.write(at(entity, slot));
  }

  template <class Buffer, class Entity>
  void scatter(Buffer& buffer, const Entity& entity, std::size_t) {
    int rank, theirs;
    buffer.read(rank);
    for (int slot = 0; slot < slots; ++slot) {
      buffer.read(theirs);
      const int ours = at(entity, slot);
      if (ours >= 0 && theirs >= 0) links_.insert(links_.end(), {rank, ours, theirs});
    }
  }

private:
  // A node of the reference cell, and the vertex, edge or face that it lies within.
  struct Node {
    std::vector<int> corners;
    int codim, entity = 0, near = 0, far = 0;

    Node(const int* first, int order) : corners(first, first + order) {
      const std::set<int> spanned(first, first + order);
      codim = dim + 1 - spanned.size();
      const auto cell = Dune::ReferenceElements<double, dim>::simplex();
      for (int k = 0; k < cell.size(codim); ++k) {
        const auto vertices = cell.subEntities(k, codim, dim);
        if (std::set<int>(vertices.begin(), vertices.end()) == spanned) entity = k;
      }
      if (order == 3 && spanned.size() == 2)
        for (const int k : spanned) (std::count(first, first + order, k) == 2 ? near : far) = k;
    }
  };

  int number(std::size_t entity, const Node& node, const double* corners) {
    // All cells and ranks agree on which end of an edge is the lower.
    const double *near = corners + dim * node.near, *far = corners + dim * node.far;
    const int slot = std::lexicographical_compare(far, far + dim, near, near + dim);
    int& found = numbers_[node.codim][slots * entity + slot];
    if (found < 0) {
      found = positions_.size() / dim;
      Point sum(0);
      for (const int k : node.corners) sum += pointAt(corners + dim * k);
      for (const double x : sum) positions_.push_back(x / node.corners.size());
    }
    return found;
  }

  template <class Entity>
  int at(const Entity& entity, int slot) const {
    return numbers_[Entity::codimension].at(std::size_t(slots) * indices_.index(entity) + slot);
  }

  const Grid& grid_;
  const Grid::HierarchicIndexSet& indices_;
  std::vector<Node> nodes_;
  std::array<std::vector<int>, dim + 1> numbers_;
  std::vector<double> positions_;
  std::vector<int> entities_, links_;
};

}  // namespace
