// What the Galerkin operator sees of one cell: a quadrature rule that is given as data, and the
// space's basis tabulated on it. Dune-Fem caches a basis only on rules of its own.

#include <dune/common/dynvector.hh>
#include <dune/fem/operator/common/temporarylocalmatrix.hh>
#include <dune/fem/quadrature/cachingquadrature.hh>

namespace {

using Value = Scalars::RangeType;
using Gradient = Scalars::JacobianRangeType;

// A rule on one cell. The operator constructs its rule from a cell and an order alone, so the
// points and weights reach it through `current`.
class GivenRule {
public:
  using CoordinateType = Point;
  using LocalCoordinateType = Point;
  using RealType = double;
  using Iterator = Dune::Fem::QuadraturePointIterator<GivenRule>;

  struct Data {
    std::vector<Point> points;
    std::vector<double> weights;
  };
  static inline Data current;

  GivenRule(const Element&, int) {}
  std::size_t nop() const { return current.points.size(); }
  const Point& point(std::size_t k) const { return current.points[k]; }
  double weight(std::size_t k) const { return current.weights[k]; }
  Dune::Fem::QuadraturePointWrapper<GivenRule> operator[](unsigned int k) const {
    return {*this, k};
  }
  Iterator begin() const { return {*this, 0}; }
  Iterator end() const { return {*this, nop()}; }
};

template <class>
struct GivenRules {
  using InteriorQuadratureType = GivenRule;
  using SurfaceQuadratureType = Dune::Fem::CachingQuadrature<View, 1>;
};

class Basis {
public:
  using RangeType = Value;
  using JacobianRangeType = Gradient;
  using HessianRangeType = Scalars::HessianRangeType;

  // Evaluate the shape functions at the current rule's points.
  void tabulate(const Space& space, const Element& element) {
    const auto shapes = space.shapeFunctionSet(element);
    size_ = shapes.size();
    values_.clear();
    reference_.clear();
    for (const Point& x : GivenRule::current.points) {
      shapes.evaluateEach(x, [&](std::size_t, const Value& value) { values_.push_back(value); });
      shapes.jacobianEach(x,
                          [&](std::size_t, const Gradient& slope) { reference_.push_back(slope); });
    }
    gradients_.resize(reference_.size());
  }

  // Map their gradients to a cell, which is affine.
  void bind(const Element& element) {
    const Dune::FieldMatrix<double, dim, dim> map =
        element.geometry().jacobianInverseTransposed(Point(0));
    for (std::size_t k = 0; k < reference_.size(); ++k) map.mv(reference_[k][0], gradients_[k][0]);
  }

  std::size_t size() const { return size_; }
  int order() const { return 0; }  // the rule is given, whatever the order

  template <class X>
  void evaluateAll(const X& x, std::vector<Value>& values) const {
    std::copy_n(&values_[x.index() * size_], size_, values.begin());
  }

  template <class X>
  void jacobianAll(const X& x, std::vector<Gradient>& gradients) const {
    std::copy_n(&gradients_[x.index() * size_], size_, gradients.begin());
  }

  // Add the sum over points of each basis function, or of its gradient, times that point's factor.
  template <class Factor, class Target>
  void axpy(const GivenRule& rule, const std::vector<Factor>& factors, Target& target) const {
    for (std::size_t k = 0; k < size_; ++k) {
      double sum = 0;
      for (std::size_t q = 0; q < rule.nop(); ++q)
        if constexpr (std::is_same_v<Factor, Value>)
          sum += factors[q][0] * values_[q * size_ + k][0];
        else
          sum += factors[q][0] * gradients_[q * size_ + k][0];
      target[k] += sum;
    }
  }

private:
  std::size_t size_ = 0;
  std::vector<Value> values_;
  std::vector<Gradient> reference_, gradients_;
};

struct LocalVector {
  using DiscreteFunctionSpaceType = Space;

  const Basis& basis;
  Dune::DynamicVector<double>& entries;
  int order() const { return 0; }

  template <class Factors>
  void axpyQuadrature(const GivenRule& rule, const Factors& factors) {
    basis.axpy(rule, factors, entries);
  }
};

struct LocalMatrix {
  using RangeSpaceType = Space;
  using RangeFieldType = double;
  using RangeBasisFunctionSetType = Basis;

  const Basis& basis;
  Dune::Fem::TemporaryLocalMatrix<Space, Space>& entries;
  const Basis& domainBasisFunctionSet() const { return basis; }
  const Basis& rangeBasisFunctionSet() const { return basis; }
  void add(int row, int column, double value) { entries.add(row, column, value); }
};

}  // namespace
