package settings

import (
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

// A Secret is a setting that does not show when it is printed or logged.
type Secret string

func (Secret) String() string { return "[redacted]" }

// LogValue implements slog.LogValuer.
func (s Secret) LogValue() slog.Value { return slog.StringValue(s.String()) }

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
	if text == "" {
		*s = false
		return nil
	}
	on, err := ParseSwitch(text)
	*s = Switch(on)
	return err
}

// ParseSwitch reads true, yes, on or 1, and their opposites, in any letter case.
func ParseSwitch(text string) (bool, error) {
	switch strings.ToLower(strings.TrimSpace(text)) {
	case "true", "t", "yes", "y", "on", "1":
		return true, nil
	case "false", "f", "no", "n", "off", "0":
		return false, nil
	default:
		return false, fmt.Errorf("%.40q is neither true nor false", text)
	}
}

// A Word is a setting that is one of a few words. It is read in any letter case, and kept in lower case.
type Word string

// EnvDecode implements envconfig.Decoder.
func (w *Word) EnvDecode(text string) error {
	*w = Word(strings.ToLower(strings.TrimSpace(text)))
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
