function [success, V, S, model] = pydsse_run_pf_3p(mpc)
%PYDSSE_RUN_PF_3P  Solves a three-phase case with RUN_PF and returns plain matrices.
%   [SUCCESS, V, S, MODEL] = PYDSSE_RUN_PF_3P(MPC)
%
%   V has the complex voltages of the phases a, b and c of each bus that is not
%   isolated, one bus after the other. S has a row for each line and then for
%   each transformer, with the power in kVA that enters its from and its to end.
%   MODEL is what PYDSSE_SOLVE_STACKED needs, in the order of V.
%
%   See also RUN_PF, PYDSSE_TRUTH_3P.
mpopt = mpoption('verbose', 0, 'out.all', 0, 'pf.nr.max_it', 30);
mpc = with_empty_fields(mpc);
pf = run_pf(mpc, mpopt, 'mpx', mp.xt_3p());
nm = pf.nm;
model.Ybus = nm.C * nm.Y * nm.C.';
mpopt.pf.tol = min(1e-8, max(1e-11, 50 * eps * full(max(abs(model.Ybus(:))))));
success = double(pf.success);
if success
    pf = run_pf(mpc, mpopt, 'mpx', mp.xt_3p());
end
by_bus = reshape(reshape(1:rows(nm.C), [], 3).', [], 1);
V = pf.nm.soln.v(by_bus);
S = [flows(pf.dm.elements, 'line3p'); flows(pf.dm.elements, 'xfmr3p')];
type = pf.nm.node_types(pf.nm, pf.dm);
[model.ref, model.pv, model.pq] = deal(find(type(by_bus) == 3), find(type(by_bus) == 2), find(type(by_bus) == 1));
model.Ybus = model.Ybus(by_bus, by_bus);
model.Vm = abs(V);
model.mpopt = mpopt;

function mpc = with_empty_fields(mpc)
for name = {'bus', 'gen', 'branch', 'gencost', 'buslink', 'line3p', 'xfmr3p', 'shunt3p', 'load3p', 'gen3p', 'lc'}
    if ~isfield(mpc, name{1}) || isempty(mpc.(name{1}))
        mpc.(name{1}) = [];
    end
end

function S = flows(elements, name)
S = zeros(0, 2);
if elements.has_name(name)
    t = elements.(name).tab;
    S = [t.pl1_fr + t.pl2_fr + t.pl3_fr + 1j * (t.ql1_fr + t.ql2_fr + t.ql3_fr), ...
         t.pl1_to + t.pl2_to + t.pl3_to + 1j * (t.ql1_to + t.ql2_to + t.ql3_to)];
end
