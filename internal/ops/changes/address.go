package changes

import (
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// Proxies are the networks of the proxies whose X-Forwarded-For header is believed.
type Proxies []netip.Prefix

// EnvDecode reads addresses and networks that are separated by commas.
func (p *Proxies) EnvDecode(text string) error {
	*p = nil
	for _, item := range strings.FieldsFunc(text, func(r rune) bool { return r == ',' || r <= ' ' }) {
		network, err := netip.ParsePrefix(item)
		if address, plain := netip.ParseAddr(item); plain == nil {
			network, err = address.Unmap().Prefix(address.Unmap().BitLen())
		}
		if err != nil {
			return fmt.Errorf("%.60q is neither an address nor a network such as 10.0.0.0/8", item)
		}
		*p = append(*p, network)
	}
	return nil
}

// caller returns the address of whoever made a request. Each proxy appends the address that it was called from, and
// anything before that is the caller's own claim. So the header is read from its end, for as long as the address so far
// is a proxy's.
func (p Proxies) caller(r *http.Request) string {
	address, ok := parseAddress(r.RemoteAddr)
	if !ok {
		return ""
	}
	hops := strings.Split(strings.Join(r.Header.Values("X-Forwarded-For"), ","), ",")
	for _, hop := range slices.Backward(hops) {
		earlier, ok := parseAddress(strings.TrimSpace(hop))
		if !ok || !slices.ContainsFunc(p, func(network netip.Prefix) bool { return network.Contains(address) }) {
			break
		}
		address = earlier
	}
	return address.String()
}

// parseAddress reads an IP address with or without a port.
func parseAddress(text string) (netip.Addr, bool) {
	address, err := netip.ParseAddr(text)
	if err != nil {
		var withPort netip.AddrPort
		withPort, err = netip.ParseAddrPort(text)
		address = withPort.Addr()
	}
	return address.Unmap().WithZone(""), err == nil
}
