function V = pydsse_truth_stacked(mpc, Sd, scale)
%PYDSSE_TRUTH_STACKED  Solves the power flow of many ticks with NEWTONPF.
%   V = PYDSSE_TRUTH_STACKED(MPC, SD, SCALE)
%
%   SD holds the complex loads in pu and SCALE the factors on the voltage set
%   points. Both, and the complex voltages V, have a row for each bus that is
%   not isolated and a column for each tick. A tick that does not converge is
%   NaN in V.
%
%   See also PYDSSE_SOLVE_STACKED, PYDSSE_TRUTH_RUNPF.
[model, V0] = power_flow_model(mpc);
V = pydsse_solve_stacked(model, V0, model.Sgen - Sd, scale);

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
