function mpc = case33bw_meshed
%CASE33BW_MESHED  Baran and Wu's feeder with its five tie lines closed.

define_constants;
mpc = loadcase('case33bw');
mpc.branch(:, BR_STATUS) = 1;
