package settings

import (
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// A Secret is a setting that does not show when it is printed or logged.
type Secret string

func (Secret) String() string { return "[redacted]" }

// LogValue implements slog.LogValuer.
func (s Secret) LogValue() slog.Value { return slog.StringValue(s.String()) }

// A Duration is a positive length of time, or 0 if it is not set.
type Duration time.Duration

// EnvDecode implements envconfig.Decoder.
func (d *Duration) EnvDecode(text string) error {
	if text == "" {
		return nil
	}
	parsed, err := ParseDuration(text)
	*d = Duration(parsed)
	return err
}

// ParseDuration reads a positive duration in Go's format, or whole days such as "30d".
func ParseDuration(text string) (time.Duration, error) {
	text = strings.TrimSpace(text)
	parsed, err := time.ParseDuration(text)
	if days, ok := strings.CutSuffix(text, "d"); ok {
		var n int64
		n, err = strconv.ParseInt(days, 10, 16)
		parsed = time.Duration(n) * 24 * time.Hour
	}
	if err != nil || parsed <= 0 {
		return 0, fmt.Errorf("%.40q is not a positive duration such as 30s, 5m, 2h or 7d", text)
	}
	return parsed, nil
}

// A Count is a positive whole number, or 0 if it is not set.
type Count int

// EnvDecode implements envconfig.Decoder.
func (c *Count) EnvDecode(text string) error {
	if text == "" {
		return nil
	}
	n, err := strconv.Atoi(strings.TrimSpace(text))
	if err != nil || n < 1 {
		return fmt.Errorf("%.40q is not a whole number above 0", text)
	}
	*c = Count(n)
	return nil
}

// A Switch is true or false, and false if it is not set.
type Switch bool

// EnvDecode implements envconfig.Decoder.
func (s *Switch) EnvDecode(text string) error {
	on, err := strconv.ParseBool(strings.TrimSpace(text))
	if err != nil && text != "" {
		return fmt.Errorf("%.40q is neither true nor false", text)
	}
	*s = Switch(on)
	return nil
}

// A Size is a number of bytes, -1 for no limit, or 0 if it is not set.
type Size int64

// EnvDecode implements envconfig.Decoder.
func (s *Size) EnvDecode(text string) error {
	text = strings.TrimSpace(text)
	switch text {
	case "":
		return nil
	case "-1", "unlimited":
		*s = -1
		return nil
	}
	number, shift := text, 0
	for i, unit := range []string{"KiB", "MiB", "GiB", "TiB"} {
		if rest, ok := strings.CutSuffix(text, unit); ok {
			number, shift = strings.TrimSpace(rest), 10*(i+1)
		}
	}
	n, err := strconv.ParseInt(number, 10, 64)
	if err != nil || n < 1 || n > math.MaxInt64>>shift {
		return fmt.Errorf("%.40q is not a size such as 500MiB, 20GiB or unlimited", text)
	}
	*s = Size(n << shift)
	return nil
}

// An Address is a host and port to listen on. Port 0 takes any that is free.
type Address string

// EnvDecode implements envconfig.Decoder.
func (a *Address) EnvDecode(text string) error {
	_, port, err := net.SplitHostPort(text)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return fmt.Errorf("%.60q is not a host and port such as 127.0.0.1:8080 or :8080", text)
	}
	*a = Address(text)
	return nil
}

// Split returns the host, which may be empty, and the port.
func (a Address) Split() (host string, port int) {
	host, digits, _ := net.SplitHostPort(string(a))
	port, _ = strconv.Atoi(digits)
	return host, port
}

// IsLoopback reports whether host is a loopback address or a localhost name. It looks only at the text, and makes
// no DNS lookup.
func IsLoopback(host string) bool {
	if ip, err := netip.ParseAddr(host); err == nil {
		return ip.Unmap().IsLoopback()
	}
	host = strings.TrimSuffix(strings.ToLower(host), ".")
	return host == "localhost" || strings.HasSuffix(host, ".localhost")
}
