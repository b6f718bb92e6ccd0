// What the Galerkin operator sees of one cell: its geometry, a quadrature rule that is given as
// data, and the basis tabulated on that. Dune-Fem caches a basis only on rules of its own.

#include <dune/fem/quadrature/quadrature.hh>
#include <dune/geometry/affinegeometry.hh>
#include <dune/localfunctions/lagrange/lagrangesimplex.hh>

namespace {

using Value = Scalars::RangeType;
using Gradient = Scalars::JacobianRangeType;
using Geometry = Dune::AffineGeometry<double, dim, dim>;

constexpr int mostNodes = dim == 2 ? 10 : 20;  // at order 3

struct Cell {
  Geometry geometry;
  std::vector<Point> points;
  std::vector<double> weights;
};

// The operator takes its types from a view of a grid, and nothing else. With cells that bring their
// geometry, it need not look each up in the forest, which may have moved on since.
struct View {
  using ctype = double;
  template <int>
  struct Codim {
    using EntityType = Cell;
  };
  struct IntersectionType {};
};

class GivenRule {
public:
  using CoordinateType = Point;
  using LocalCoordinateType = Point;
  using RealType = double;
  using Iterator = Dune::Fem::QuadraturePointIterator<GivenRule>;

  GivenRule(const Cell& cell, int) : cell_(cell) {}
  std::size_t nop() const { return cell_.points.size(); }
  const Point& point(std::size_t k) const { return cell_.points[k]; }
  double weight(std::size_t k) const { return cell_.weights[k]; }
  Dune::Fem::QuadraturePointWrapper<GivenRule> operator[](unsigned int k) const {
    return {*this, k};
  }
  Iterator begin() const { return {*this, 0}; }
  Iterator end() const { return {*this, nop()}; }

private:
  const Cell& cell_;
};

template <class>
struct GivenRules {
  using InteriorQuadratureType = GivenRule;
};

// Dune's Lagrange functions, in the order of the nodes that are given.
class Basis {
public:
  using RangeType = Value;
  using JacobianRangeType = Gradient;
  using HessianRangeType = Scalars::HessianRangeType;

  Basis(int order, const Reals& nodes) : order_(order), size_(nodes.shape(0)) {
    require(size_ <= mostNodes, "the order is above 3");
    for (std::size_t k = 0; k < size_; ++k) {
      evaluate(pointAt(nodes.data(k)));
      const auto isLess = [](const Value& a, const Value& b) { return a[0] < b[0]; };
      places_.push_back(std::max_element(shapes_.begin(), shapes_.end(), isLess) - shapes_.begin());
    }
  }

  void tabulate(const std::vector<Point>& points) {
    values_.resize(points.size() * size_);
    reference_.resize(dim * values_.size());
    gradients_.resize(reference_.size());
    for (std::size_t q = 0; q < points.size(); ++q) {
      evaluate(points[q]);
      for (std::size_t k = 0; k < size_; ++k) {
        values_[q * size_ + k] = shapes_[places_[k]][0];
        for (int a = 0; a < dim; ++a) reference_[at(a, q) + k] = slopes_[places_[k]][0][a];
      }
    }
  }

  // Map the gradients to a cell.
  void bind(const Geometry& geometry) {
    const auto& map = geometry.jacobianInverseTransposed(Point(0));
    const std::size_t count = values_.size();
    for (int a = 0; a < dim; ++a) {
      const Point row = map[a];
      for (std::size_t k = 0; k < count; ++k) {
        double sum = 0;
        for (int b = 0; b < dim; ++b) sum += row[b] * reference_[b * count + k];
        gradients_[a * count + k] = sum;
      }
    }
  }

  std::size_t size() const { return size_; }
  int order() const { return 0; }  // the rule is given, whatever the order

  template <class X>
  void evaluateAll(const X& x, std::vector<Value>& values) const {
    std::copy_n(&values_[x.index() * size_], size_, values.begin());
  }

  template <class X>
  void jacobianAll(const X& x, std::vector<Gradient>& gradients) const {
    for (int a = 0; a < dim; ++a)
      for (std::size_t k = 0; k < size_; ++k) gradients[k][0][a] = gradients_[at(a, x.index()) + k];
  }

  // Add the sum over points of each basis function, or of its gradient, times that point's factor.
  template <class Factor, class Target>
  void axpy(const GivenRule& rule, const std::vector<Factor>& factors, Target& target) const {
    withOrder([&](auto order) {  // with a fixed size, the sums stay in registers
      constexpr int size = (order + 1) * (order + 2) / 2 * (dim == 2 ? 3 : order + 3) / 3;
      std::array<double, size> sums{};
      const auto add = [&](double factor, const double* row) {
        for (int k = 0; k < size; ++k) sums[k] += factor * row[k];
      };
      for (std::size_t q = 0; q < rule.nop(); ++q)
        if constexpr (std::is_same_v<Factor, Value>)
          add(factors[q][0], &values_[q * size]);
        else
          for (int a = 0; a < dim; ++a) add(factors[q][0][a], &gradients_[at(a, q)]);
      for (int k = 0; k < size; ++k) target[k] += sums[k];
    });
  }

private:
  template <class Do>
  void withOrder(Do act) const {
    if (order_ == 1) act(std::integral_constant<int, 1>());
    if (order_ == 2) act(std::integral_constant<int, 2>());
    if (order_ == 3) act(std::integral_constant<int, 3>());
  }

  void evaluate(const Point& x) {
    withOrder([&](auto order) {
      using Shapes = Dune::LagrangeSimplexLocalFiniteElement<double, double, dim, order()>;
      static const Shapes element;
      element.localBasis().evaluateFunction(x, shapes_);
      element.localBasis().evaluateJacobian(x, slopes_);
    });
  }

  std::size_t at(int axis, std::size_t point) const {
    return axis * values_.size() + point * size_;
  }

  int order_;
  std::size_t size_;
  std::vector<int> places_;
  std::vector<Value> shapes_;
  std::vector<Gradient> slopes_;
  std::vector<double> values_, reference_, gradients_;
};

struct LocalVector {
  using DiscreteFunctionSpaceType = Basis;

  const Basis& basis;
  double* entries;
  int order() const { return 0; }

  template <class Factors>
  void axpyQuadrature(const GivenRule& rule, const Factors& factors) {
    basis.axpy(rule, factors, entries);
  }
};

struct LocalMatrix {
  using RangeSpaceType = Basis;
  using RangeFieldType = double;
  using RangeBasisFunctionSetType = Basis;

  const Basis& basis;
  double* entries;
  const Basis& domainBasisFunctionSet() const { return basis; }
  const Basis& rangeBasisFunctionSet() const { return basis; }
  void add(int row, int column, double value) { entries[row * basis.size() + column] += value; }
};

}  // namespace
