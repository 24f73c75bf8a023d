function hold_in_focus(host, port)
% HOLD_IN_FOCUS  Close a loop through `aosense serve`, with one frame in focus a step.
%
%   hold_in_focus('127.0.0.1', 5555)
%
% The bench here is a pretence. Put your camera in the place of take_frame, and send mirror_m to your mirror.

link = aosense_connect(host, port);
request = struct('op', 'in_focus', 'optics', struct('wavelength_m', 633e-9, 'sampling', 2.5), 'max_noll', 37);
gain = 0.7;

% Each is RMS OPD in metres, from Z2 to Z37.
mirror_m = zeros(36, 1);
dither_m = zeros(36, 1);
sent = struct();
for step = 1:10
    sent.frame = take_frame(mirror_m);
    [reply, received] = aosense_request(link, request, sent);
    result = reply.result;
    fprintf('frame %d: %s, Strehl %.3f\n', step, result.status, result.strehl);

    correction_m = zeros(36, 1);
    if strcmp(result.status, 'ok')  % Tip and tilt are left alone.
        correction_m(3:end) = -gain * (received.wavefront_m(3:end) - dither_m(3:end));
    end
    sent.change_m = correction_m + received.dither_m - dither_m;
    sent.state = received.state;
    dither_m = received.dither_m;
    mirror_m = mirror_m + sent.change_m;
end
mirror_m = mirror_m - dither_m;
fprintf('the mirror ends with Z5 at %.1f nm and Z8 at %.1f nm\n', 1e9 * mirror_m(4), 1e9 * mirror_m(7));
end

function frame = take_frame(mirror_m)
% A round beam with 60 nm of Z5 and -40 nm of Z8, and the mirror's shape added.
[x, y] = meshgrid(((1:96) - 48.5) / 48);
[angle, radius] = cart2pol(x, y);
wavefront_m = mirror_m;
wavefront_m([4, 7]) = wavefront_m([4, 7]) + [60e-9; -40e-9];
opd_m = 0;
for noll = 2:37
    opd_m = opd_m + wavefront_m(noll - 1) * zernike(noll, radius, angle);
end
transform = exp(1i * pi * (((1:64)' - 32.5) / 2.5) * x(1, :));
light = abs(transform * ((radius <= 1) .* exp(2i * pi * opd_m / 633e-9)) * transform.') .^ 2;
electrons = 1e5 * light / sum(light(:));
frame = uint16(100 + electrons + sqrt(electrons + 9) .* randn(64));
end

function mode = zernike(noll, radius, angle)
n = floor(sqrt(2 * noll - 1) + 0.5) - 1;
m = mod(n, 2) + 2 * floor((noll - n * (n + 1) / 2 - mod(n, 2)) / 2);
mode = 0;
for k = 0:(n - m) / 2
    mode = mode + (-1) ^ k * nchoosek(n - k, k) * nchoosek(n - 2 * k, (n - m) / 2 - k) * radius .^ (n - 2 * k);
end
mode = sqrt(n + 1) * mode;
if m > 0
    mode = sqrt(2) * mode .* cos(m * angle - mod(noll, 2) * pi / 2);
end
end
