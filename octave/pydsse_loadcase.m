function varargout = pydsse_loadcase(file, folder, wanted)
%PYDSSE_LOADCASE  Loads a case file and returns plain matrices.
%   [MATRIX, ..., FIELDS, NAMES, WARNINGS] = PYDSSE_LOADCASE(FILE, FOLDER, WANTED)
%
%   Runs FILE, which lies in the current folder, from within FOLDER, so that it
%   finds the files that lie there.
%   There is a MATRIX for each name in WANTED, which is empty if the case lacks
%   it. FIELDS names the case's non-empty fields. Both are separated by spaces.
%   NAMES are the buses', and WARNINGS those of converting a PSS/E .raw file.
%   Both are the bytes of a text that has a line for each.
%
%   See also LOADCASE, PSSE2MPC.

home = pwd();
if ~endsWith(file, '.m')
    file = fullfile(home, file);
end
addpath(home);
cd(folder);
unwind_protect
    warned = {};
    if endsWith(file, '.raw')
        [mpc, warned] = psse2mpc(file, 0);
    else
        mpc = loadcase(file);
    end
unwind_protect_cleanup
    cd(home);
end_unwind_protect
wanted = strsplit(wanted);
varargout = cell(1, numel(wanted));
for k = find(isfield(mpc, wanted))
    varargout{k} = full(mpc.(wanted{k}));
end
names = fieldnames(mpc);
varargout{end + 1} = strjoin(names(~structfun(@isempty, mpc))', ' ');
bus_names = {};
if isfield(mpc, 'bus_name') && (iscellstr(mpc.bus_name) || ischar(mpc.bus_name))
    bus_names = cellstr(mpc.bus_name);
end
varargout(end + 1:end + 2) = {as_lines(bus_names), as_lines(warned)};

function codes = as_lines(texts)
lines = cellfun(@(text) [strrep(text, "\n", ' '), "\n"], texts(:)', 'UniformOutput', false);
codes = double([lines{:}]);
