// Dune-Fem's Galerkin operator for the general scalar form
//
//     sum_a c_a D_a v    or    sum_ab c_ab D_b u D_a v,      D_0 = 1, D_k = d/dx_k,
//
// whose coefficients and quadrature rule are data. Every block of every Newton step has this form.

#include <dune/fem/operator/common/stencil.hh>
#include <dune/fem/operator/linear/spoperator.hh>
#include <dune/fem/schemes/galerkin.hh>

namespace {

struct Coefficient {
  int test, trial;
  const double* values;  // cells x points
};

struct Integrands {
  using GridPartType = View;
  using DomainValueType = std::tuple<Value, Gradient>;
  using RangeValueType = DomainValueType;
  using RRangeType = Value;
  using RJacobianRangeType = Gradient;
  using DirichletComponentType = std::array<int, 1>;

  const std::vector<Coefficient>* coefficients;
  const std::size_t* start;  // of the current cell in each coefficient's values

  template <class Pair>
  static auto& entry(Pair& pair, int a) {
    return a ? std::get<1>(pair)[0][a - 1] : std::get<0>(pair)[0];
  }

  bool init(const Element&) { return true; }
  void unbind() {}

  template <class X>
  RangeValueType interior(const X& x, const DomainValueType&) const {
    RangeValueType result(Value(0), Gradient(0));
    for (const auto& c : *coefficients) entry(result, c.test) += c.values[*start + x.index()];
    return result;
  }

  template <class X>
  auto linearizedInterior(const X& x, const DomainValueType&) const {
    return [this, k = *start + x.index()](const DomainValueType& u) {
      RangeValueType result(Value(0), Gradient(0));
      for (const auto& c : *coefficients) entry(result, c.test) += c.values[k] * entry(u, c.trial);
      return result;
    };
  }
};

// The state at which the operator is evaluated. The coefficients already hold the real one.
struct Zero {
  using RangeType = Value;
  using JacobianRangeType = Gradient;
  using HessianRangeType = Scalars::HessianRangeType;

  const Element& element;
  const Element& entity() const { return element; }
  auto geometry() const { return element.geometry(); }
  int order() const { return 0; }
  void evaluateQuadrature(const GivenRule&, std::vector<Value>&) const {}
  void jacobianQuadrature(const GivenRule&, std::vector<Gradient>&) const {}
};

// Gathers a residual of m components and the blocks of its Jacobian, batch by batch.
class Galerkin {
  using Operator =
      Dune::Fem::Impl::LocalGalerkinOperator<std::reference_wrapper<Integrands>, GivenRules>;
  using Matrix = Dune::Fem::SparseRowLinearOperator<Function, Function>;

public:
  // `terms` holds (a, b, values); `points` is (1 or cells) x q x dim and `weights` cells x q.
  using Terms = std::vector<std::tuple<int, int, Reals>>;

  explicit Galerkin(const Part& part) : part_(part), stencil_(part.space(), part.space()) {}

  void addVector(int i, const Integers& cells, const Reals& points, const Reals& weights,
                 const Terms& terms) {
    auto [place, isNew] = vectors_.try_emplace(i, "residual", part_.space());
    if (isNew) place->second.clear();
    Dune::DynamicVector<double> entries;
    each(cells, points, weights, terms, [&](const Operator& galerkin, const Element& element) {
      entries.resize(basis_.size());
      entries = 0;
      LocalVector local{basis_, entries};
      galerkin.addInteriorIntegral(Zero{element}, local);
      place->second.addLocalDofs(element, entries);
    });
  }

  void addBlock(int i, int j, const Integers& cells, const Reals& points, const Reals& weights,
                const Terms& terms) {
    auto [place, isNew] = blocks_.try_emplace({i, j}, "block", part_.space(), part_.space());
    if (isNew) {
      place->second.reserve(stencil_);
      place->second.clear();
    }
    Dune::Fem::TemporaryLocalMatrix<Space, Space> entries(part_.space(), part_.space());
    each(cells, points, weights, terms, [&](const Operator& galerkin, const Element& element) {
      entries.bind(element, element);
      entries.clear();
      LocalMatrix local{basis_, entries};
      galerkin.addLinearizedInteriorIntegral(Zero{element}, local);
      place->second.addLocalMatrix(element, element, entries);
    });
  }

  // Hand over {i: vector} and {(i, j): (values, columns, starts)}, and begin again from zero.
  py::tuple take() {
    py::dict vectors, blocks;
    for (auto& [i, vector] : vectors_)
      vectors[py::int_(i)] = Reals(part_.size(), vector.leakPointer());
    for (auto& [place, block] : blocks_) {
      auto [values, columns, starts] = block.exportMatrix().exportCRS();
      const std::size_t count = starts[part_.size()];
      blocks[py::cast(place)] =
          py::make_tuple(py::array(count, &values[0]), py::array(count, &columns[0]),
                         py::array(part_.size() + 1, &starts[0]));
    }
    vectors_.clear();
    blocks_.clear();
    return py::make_tuple(vectors, blocks);
  }

private:
  template <class Add>
  void each(const Integers& cells, const Reals& points, const Reals& weights, const Terms& terms,
            Add add) {
    std::vector<Coefficient> coefficients;
    for (const auto& [test, trial, values] : terms) {
      if (values.size() != weights.size())
        throw py::value_error("a coefficient does not fit its rule");
      coefficients.push_back({test, trial, values.data()});
    }
    std::size_t start = 0;
    const std::size_t count = weights.shape(1);
    Integrands integrands{&coefficients, &start};
    const Operator galerkin(part_.space().gridPart(), std::ref(integrands));
    GivenRule::current.points.resize(count);
    for (py::ssize_t c = 0; c < cells.size(); ++c, start += count) {
      const Element element = part_.element(cells.at(c));
      if (c < points.shape(0)) {
        for (std::size_t q = 0; q < count; ++q)
          std::copy_n(points.data(c, q), dim, GivenRule::current.points[q].begin());
        basis_.tabulate(part_.space(), element);
      }
      GivenRule::current.weights.assign(weights.data(c), weights.data(c) + count);
      basis_.bind(element);
      add(galerkin, element);
    }
  }

  const Part& part_;
  Basis basis_;
  Dune::Fem::DiagonalStencil<Space, Space> stencil_;
  std::map<int, Function> vectors_;
  std::map<std::pair<int, int>, Matrix> blocks_;
};

}  // namespace
