function V = pydsse_starts(model, near, V, Sbus)
%PYDSSE_STARTS  Moves the voltages of many ticks close to their power flows.
%   V = PYDSSE_STARTS(MODEL, NEAR, V, SBUS)
%
%   All ticks share the Jacobian at the solution NEAR, which makes a step far
%   cheaper than one of NEWTONPF. The steps stop short of the tolerance, where
%   one iteration of NEWTONPF is left to do. A tick keeps only the steps that
%   lower its mismatch.
%
%   See also PYDSSE_SOLVE_STACKED.
MOST_STEPS = 8;
CLOSE = 1e-6;
free = [model.pv; model.pq];
[dS_dVa, dS_dVm] = dSbus_dV(model.Ybus, near);
[L, U, P, Q] = lu([real(dS_dVa(free, free)), real(dS_dVm(free, model.pq));
                   imag(dS_dVa(model.pq, free)), imag(dS_dVm(model.pq, model.pq))]);
F = mismatch(model, V, Sbus);
for step = 1:MOST_STEPS
    dx = -(Q * (U \ (L \ (P * F))));
    if ~(max(abs(dx(:))) > CLOSE)
        break
    end
    moved = V;
    moved(model.pq, :) .*= 1 + dx(numel(free) + 1:end, :) ./ abs(near(model.pq));
    moved(free, :) .*= exp(1j * dx(1:numel(free), :));
    after = mismatch(model, moved, Sbus);
    better = sumsq(after, 1) < sumsq(F, 1);
    V(:, better) = moved(:, better);
    F(:, better) = after(:, better);
end


function F = mismatch(model, V, Sbus)
S = V .* conj(model.Ybus * V) - Sbus;
F = [real(S([model.pv; model.pq], :)); imag(S(model.pq, :))];
