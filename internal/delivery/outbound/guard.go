package outbound

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"syscall"

	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
)

// A Guard keeps requests to tenants' URLs from reaching the operator's own network.
type Guard struct {
	AllowHTTP settings.Switch `env:"ALLOW_HTTP"`
	Networks  Networks        `env:"ALLOW_NETWORKS"`
}

// Networks are ranges of addresses that are allowed although they are not public.
type Networks []netip.Prefix

// EnvDecode reads CIDRs or single addresses that are separated by commas.
func (n *Networks) EnvDecode(text string) error {
	*n = nil
	for part := range strings.SplitSeq(text, ",") {
		part = strings.TrimSpace(part)
		if part == "" {
			continue
		}
		prefix, err := netip.ParsePrefix(part)
		if ip, notAddress := netip.ParseAddr(part); notAddress == nil {
			prefix, err = ip.Unmap().Prefix(ip.Unmap().BitLen())
		}
		if err != nil {
			return fmt.Errorf("%.60q is not a network such as 10.0.0.0/8", part)
		}
		*n = append(*n, prefix)
	}
	return nil
}

// CheckURL checks a URL by its text alone. It does not resolve the host name, because the DNS response may change:
// the resolved address is checked when it is dialled.
func (g *Guard) CheckURL(u *url.URL) error {
	var scheme error
	if u.Scheme != "https" && !g.AllowHTTP {
		scheme = errors.New("must start with https://, unless LEDGERHOOK_ALLOW_HTTP is true")
	}
	host := g.checkHost(u.Hostname())
	if scheme != nil && host != nil {
		return fmt.Errorf("%w; and %w", scheme, host)
	}
	return errors.Join(scheme, host)
}

func (g *Guard) checkHost(host string) error {
	if ip, err := netip.ParseAddr(host); err == nil {
		return g.CheckAddress(ip)
	}
	if settings.IsLoopback(host) && g.CheckAddress(netip.IPv6Loopback()) != nil {
		return g.CheckAddress(netip.AddrFrom4([4]byte{127, 0, 0, 1}))
	}
	// Resolvers and proxies read 2130706433, 127.1 and 0x7f.1 as addresses, and map the digits of other scripts to
	// ASCII. No real host name ends in a number.
	host = strings.TrimSuffix(strings.ToLower(host), ".")
	last := host[strings.LastIndexByte(host, '.')+1:]
	if strings.ContainsFunc(host, func(r rune) bool { return r > '~' }) {
		return errors.New("has a host that is not ASCII, and is not a valid international name")
	}
	if strings.Trim(last, "0123456789") == "" || strings.HasPrefix(last, "0x") || strings.Contains(host, ":") {
		return errors.New("has a host that is neither a name nor an address in its usual form")
	}
	return nil
}

// CheckAddress refuses an address that is neither public nor allowed.
func (g *Guard) CheckAddress(ip netip.Addr) error {
	ip = ip.WithZone("").Unmap()
	kind := classify(ip)
	if kind == "" || slices.ContainsFunc(g.Networks, func(allowed netip.Prefix) bool { return allowed.Contains(ip) }) {
		return nil
	}
	return fmt.Errorf("%s is a %s address, which is refused unless LEDGERHOOK_ALLOW_NETWORKS has it", ip, kind)
}

// control runs between resolving a name and connecting, so it sees the address
// that is really dialled.
func (g *Guard) control(_, address string, _ syscall.RawConn) error {
	dialled, err := netip.ParseAddrPort(address)
	if err != nil {
		return err
	}
	if g.CheckAddress(dialled.Addr()) != nil {
		return &refusedError{kind: classify(dialled.Addr().WithZone("").Unmap())}
	}
	return nil
}

// A refusedError says that the Guard refused a connection. It leaves out the address, because a tenant must not
// learn what a private name resolves to.
type refusedError struct{ kind string }

func (e *refusedError) Error() string {
	return fmt.Sprintf("the host has a %s address, which is refused unless LEDGERHOOK_ALLOW_NETWORKS has it", e.kind)
}

// classify names the kind of an address that is not public, and is "" for one that is.
func classify(ip netip.Addr) string {
	within := func(networks ...string) bool {
		return slices.ContainsFunc(networks, func(network string) bool { return netip.MustParsePrefix(network).Contains(ip) })
	}
	switch {
	case ip.IsLoopback():
		return "loopback"
	case ip.IsPrivate():
		return "private"
	case ip.IsLinkLocalUnicast():
		return "link-local"
	case ip.Is4():
		// IANA's special-purpose ranges, multicast, the reserved rest, and Azure's host agent.
		if within("0.0.0.0/8", "100.64.0.0/10", "192.0.0.0/24", "192.0.2.0/24", "192.88.99.0/24", "198.18.0.0/15",
			"198.51.100.0/24", "203.0.113.0/24", "224.0.0.0/3", "168.63.129.16/32") {
			return "special-purpose"
		}
	case within("64:ff9b::/96"):
		// On a network with NAT64, every IPv4 receiver has such an address.
		return classify(netip.AddrFrom4([4]byte(ip.AsSlice()[12:])))
	case !within("2000::/3") || within("2001::/23", "2001:db8::/32", "2002::/16", "3fff::/20"):
		return "special-purpose"
	}
	return ""
}
