function link = aosense_connect(host, port)
% AOSENSE_CONNECT  Open a connection to `aosense serve`, for AOSENSE_REQUEST.
%
%   link = aosense_connect('127.0.0.1', 5555)
%
% MATLAB has no ZeroMQ, so this speaks ZeroMQ's wire protocol (ZMTP 3.0) over tcpclient, as a DEALER socket.
% That needs no toolbox. Octave has tcpclient in its package instrument-control. A service with keys cannot
% be reached in this way.

if exist('OCTAVE_VERSION', 'builtin')
    pkg('load', 'instrument-control');
end
link = tcpclient(host, port, 'Timeout', 60);

greeting = uint8([255, zeros(1, 8), 127, 3, 0, double('NULL'), zeros(1, 48)]);
ready = uint8([5, double('READY'), 11, double('Socket-Type'), 0, 0, 0, 6, double('DEALER')]);
write(link, greeting);
answer = read(link, 64, 'uint8');
if numel(answer) < 64 || answer(1) ~= 255 || ~strcmp(char(answer(13:16)), 'NULL')
    error('aosense:connect', '%s:%d is not an aosense service, or it needs a key', host, port);
end
write(link, [uint8([4, numel(ready)]), ready]);
end
