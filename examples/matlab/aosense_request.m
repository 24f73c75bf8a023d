function [reply, received] = aosense_request(link, fields, arrays)
% AOSENSE_REQUEST  Send one request of docs/protocol.md, and wait for its reply.
%
%   [reply, received] = aosense_request(link, struct('op', 'ping'), struct())
%
% fields is the request's JSON as a struct, without v and arrays. arrays and received are structs of arrays.
% Images are (y, x), and stacks (y, x, plane). In reply.result.zernike_nm, Z4 is the field x4.
% An error reply raises an error whose identifier is 'aosense:' and the reply's code.
% After the error 'aosense:timeout', connect again.

types = {'uint8', '<u1'; 'uint16', '<u2'; 'uint32', '<u4'; 'int16', '<i2'; 'int32', '<i4'; ...
         'single', '<f4'; 'double', '<f8'};
names = fieldnames(arrays);
parts = cell(1, numel(names));
fields.v = 1;
fields.arrays = cell(1, numel(names));
for k = 1:numel(names)
    value = arrays.(names{k});
    if ~any(strcmp(types(:, 1), class(value)))
        value = double(value);
    end
    if isvector(value)
        shape = numel(value);
    else  % On the wire, x varies fastest.
        value = permute(value, [2, 1, 3:ndims(value)]);
        shape = fliplr(size(value));
    end
    dtype = types{strcmp(types(:, 1), class(value)), 2};
    fields.arrays{k} = struct('name', names{k}, 'dtype', dtype, 'shape', {num2cell(shape)});
    parts{k} = typecast(reshape(value, 1, []), 'uint8');
end
send_parts(link, [{unicode2native(jsonencode(fields), 'UTF-8')}, parts]);

parts = receive_parts(link);
reply = jsondecode(native2unicode(parts{1}, 'UTF-8'));
if ~reply.ok
    error(['aosense:', reply.error.code], '%s', reply.error.message);
end
received = struct();
for k = 1:numel(parts) - 1
    entry = reply.arrays(k);
    value = typecast(parts{k + 1}, types{strcmp(types(:, 2), strrep(entry.dtype, '|', '<')), 1});
    if isscalar(entry.shape)
        received.(entry.name) = value(:);
    else
        value = reshape(value, fliplr(entry.shape(:)'));
        received.(entry.name) = permute(value, [2, 1, 3:ndims(value)]);
    end
end
end

% Each part is a byte of flags (1: more follow, 2: a long length, 4: a command), its length, and its bytes.

function send_parts(link, parts)
for k = 1:numel(parts)
    flags = uint8(2 + (k < numel(parts)));
    parts{k} = [flags, uint8(mod(floor(numel(parts{k}) ./ 256 .^ (7:-1:0)), 256)), parts{k}];
end
write(link, [parts{:}]);
end

function parts = receive_parts(link)
parts = {};
more = true;
while more
    flags = take(link, 1);
    digits = double(take(link, 1 + 7 * (bitand(flags, 2) > 0)));
    bytes = take(link, polyval(digits, 256));
    if ~bitand(flags, 4)
        parts{end + 1} = bytes; %#ok<AGROW>
        more = bitand(flags, 1);
    end
end
end

function bytes = take(link, count)
bytes = zeros(1, 0, 'uint8');
if count > 0
    bytes = reshape(read(link, count, 'uint8'), 1, []);
end
if numel(bytes) < count
    error('aosense:timeout', 'no reply: is `aosense serve` running?');
end
end
