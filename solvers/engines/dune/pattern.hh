// The pairs of nodes that share a cell, in compressed rows.

#include <numeric>

namespace {

class Pattern {
  static constexpr int shortRow = 64;

public:
  // `cells` has a row of nodes for each, of which there are `count` in all.
  Pattern(const Integers& cells, int count) : starts(count + 1, 0) {
    const int* nodes = cells.data();
    const std::size_t width = cells.shape(1), size = cells.size();
    std::vector<std::size_t> first(count + 2, 0);  // of each node's cells in `around`
    for (std::size_t k = 0; k < size; ++k) ++first.at(nodes[k] + 2);
    std::partial_sum(first.begin(), first.end(), first.begin());
    std::vector<int> around(size), seenFrom(count, -1);
    for (std::size_t k = 0; k < size; k += width)
      for (std::size_t j = 0; j < width; ++j) around[first[nodes[k + j] + 1]++] = k / width;
    for (int row = 0; row < count; ++row) {
      for (std::size_t k = first[row]; k < first[row + 1]; ++k)
        for (std::size_t j = 0; j < width; ++j) {
          const int column = nodes[around[k] * width + j];
          if (std::exchange(seenFrom[column], row) != row) columns.push_back(column);
        }
      std::sort(columns.begin() + starts[row], columns.end());
      starts[row + 1] = columns.size();
    }
  }

  // Of a pair that it has. In a short row it is quicker to count, which takes no branch.
  std::size_t place(int row, int column) const {
    const int *first = &columns[starts[row]], size = starts[row + 1] - starts[row];
    if (size > shortRow) return std::lower_bound(first, first + size, column) - columns.data();
    int before = 0;
    for (int k = 0; k < size; ++k) before += first[k] < column;
    return starts[row] + before;
  }

  std::vector<int> columns, starts;
};

}  // namespace
