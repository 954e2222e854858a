function V = pydsse_solve_stacked(model, V0, Sbus, scale)
%PYDSSE_SOLVE_STACKED  Solves the power flow of many ticks with NEWTONPF.
%   V = PYDSSE_SOLVE_STACKED(MODEL, V0, SBUS, SCALE)
%
%   MODEL has the fields Ybus, ref, pv, pq and mpopt for NEWTONPF, and Vm with
%   the voltage set points. V0 is where to start. SBUS holds the injections in
%   pu and SCALE the factors on the set points, with a column for each tick. A
%   tick that does not converge is NaN in V.
%
%   Ticks are stacked as the islands of one network, so that Octave interprets
%   NEWTONPF once for a whole stack. A stack that fails is solved tick by tick,
%   from V0.
%
%   See also NEWTONPF, PYDSSE_STARTS, PYDSSE_TRUTH_STACKED, PYDSSE_TRUTH_3P.
BUSES_PER_STACK = 4000;
[nb, ticks] = size(Sbus);
depth = max(1, floor(BUSES_PER_STACK / nb));
V = with_setpoints(model, V0, scale);
middle = ceil(ticks / 2);
near = solve_stack(model, Sbus(:, middle), V(:, middle));
if ~isnan(near(1))
    V = pydsse_starts(model, near, with_setpoints(model, near, scale), Sbus);
end
for first = 1:depth:ticks
    stack = first:min(first + depth - 1, ticks);
    V(:, stack) = solve_stack(model, Sbus(:, stack), V(:, stack));
    if isnan(V(1, first))
        for tick = stack
            V(:, tick) = solve_stack(model, Sbus(:, tick), with_setpoints(model, V0, scale(:, tick)));
        end
    end
end


function V = with_setpoints(model, start, scale)
%% One copy of the starting voltages for each tick, with that tick's set points.
V = repmat(start, 1, columns(scale));
held = [model.ref; model.pv];
V(held, :) = model.Vm(held) .* scale(held, :) .* exp(1j * angle(start(held)));


function V = solve_stack(model, Sbus, V0)
[nb, depth] = size(V0);
everywhere = @(buses) reshape(buses(:) + nb * (0:depth - 1), [], 1);
constant_power = @(Vm) injections(Sbus(:));
[V, converged] = newtonpf(kron(speye(depth), model.Ybus), constant_power, V0(:), ...
    everywhere(model.ref), everywhere(model.pv), everywhere(model.pq), model.mpopt);
V = reshape(V, nb, depth);
if ~converged || ~all(isfinite(V(:)))
    V(:) = NaN;
end


function [S, dS_dVm] = injections(S)
dS_dVm = sparse(rows(S), rows(S));
