function [baseMVA, bus, gen, branch, fields] = pydsse_loadcase(file, folder)
%PYDSSE_LOADCASE  Loads a case file and returns plain matrices.
%   [BASEMVA, BUS, GEN, BRANCH, FIELDS] = PYDSSE_LOADCASE(FILE, FOLDER)
%
%   Runs FILE, which lies in the current folder, from within FOLDER, so that it
%   finds the files that lie there.
%   FIELDS names the case's non-empty fields, separated by spaces.
%
%   See also LOADCASE.

home = pwd();
if ~endsWith(file, '.m')
    file = fullfile(home, file);
end
addpath(home);
cd(folder);
unwind_protect
    mpc = loadcase(file);
unwind_protect_cleanup
    cd(home);
end_unwind_protect
[baseMVA, bus, gen, branch] = deal(mpc.baseMVA, full(mpc.bus), full(mpc.gen), full(mpc.branch));
names = fieldnames(mpc);
fields = strjoin(names(~structfun(@isempty, mpc))', ' ');
