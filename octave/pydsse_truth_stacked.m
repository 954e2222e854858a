function V = pydsse_truth_stacked(mpc, Sd, scale)
%PYDSSE_TRUTH_STACKED  Solves the power flow of many ticks with NEWTONPF.
%   V = PYDSSE_TRUTH_STACKED(MPC, SD, SCALE)
%
%   SD holds the complex loads in pu and SCALE the factors on the voltage set
%   points. Both, and the complex voltages V, have a row for each bus that is
%   not isolated and a column for each tick. A tick that does not converge is
%   NaN in V.
%
%   Ticks are stacked as the islands of one network, so that Octave interprets
%   NEWTONPF once for a whole stack. A stack that fails is solved tick by tick.
%
%   See also NEWTONPF, PYDSSE_TRUTH_RUNPF.

BUSES_PER_STACK = 4000;
[model, V0] = power_flow_model(mpc);
[nb, ticks] = size(Sd);
depth = max(1, floor(BUSES_PER_STACK / nb));
Sbus = model.Sgen - Sd;
V = NaN(nb, ticks);
start = V0;
for first = 1:depth:ticks
    stack = first:min(first + depth - 1, ticks);
    V(:, stack) = solve_stack(model, Sbus(:, stack), with_setpoints(model, start, scale(:, stack)));
    if isnan(V(1, first))
        for tick = stack
            V(:, tick) = solve_stack(model, Sbus(:, tick), with_setpoints(model, V0, scale(:, tick)));
        end
    else
        start = V(:, stack(end));
    end
end


function [model, V0] = power_flow_model(mpc)
%% What RUNPF prepares before it calls NEWTONPF.
[~, ~, ~, ~, ~, ~, PD, QD, ~, ~, ~, VM, VA] = idx_bus;
[GEN_BUS, ~, ~, ~, ~, VG] = idx_gen;
persistent defaults;
if isempty(defaults)
    defaults = mpoption('verbose', 0);
end
model.mpopt = defaults;
model.mpopt.pf.tol = pydsse_tolerance(mpc);
mpc = ext2int(mpc);
[model.ref, model.pv, model.pq] = bustypes(mpc.bus, mpc.gen);
model.Ybus = makeYbus(mpc);
mpc.bus(:, [PD QD]) = 0;
model.Sgen = makeSbus(mpc.baseMVA, mpc.bus, mpc.gen);
regulating = ~ismember(mpc.gen(:, GEN_BUS), model.pq);
mpc.bus(mpc.gen(regulating, GEN_BUS), VM) = mpc.gen(regulating, VG);
model.Vm = mpc.bus(:, VM);
V0 = model.Vm .* exp(1j * pi / 180 * mpc.bus(:, VA));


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
