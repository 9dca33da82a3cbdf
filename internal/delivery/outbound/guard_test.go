package outbound

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/net/dns/dnsmessage"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

// The tables below only classify. Nothing in them is dialled.

func TestOnlyPublicAddressesPass(t *testing.T) {
	t.Parallel()
	for kind, addresses := range map[string]string{
		"loopback":   "127.0.0.1 127.255.255.254 ::1 ::ffff:127.0.0.1 64:ff9b::7f00:1",
		"private":    "10.0.0.1 172.16.0.1 172.31.255.255 192.168.1.1 fc00::1 fd00:ec2::254 ::ffff:10.0.0.1 64:ff9b::a00:1",
		"link-local": "169.254.169.254 fe80::1 fe80::1%eth0 ::ffff:169.254.169.254",
		"special-purpose": "0.0.0.0 0.1.2.3 100.64.0.1 100.127.255.255 192.0.0.8 192.0.2.1 192.88.99.1 198.18.0.1 198.19.255.255 " +
			"198.51.100.1 203.0.113.1 224.0.0.1 240.0.0.1 255.255.255.255 168.63.129.16 " +
			":: ::127.0.0.1 64:ff9b:1::1 100::1 2001::1 2001:db8::1 2002:7f00:1:: 3fff::1 5f00::1 fec0::1 ff02::1",
		"": "1.1.1.1 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 172.15.255.255 172.32.0.0 198.20.0.0 223.255.255.255 " +
			"2606:4700::1 2001:4860::1 ::ffff:1.1.1.1 64:ff9b::101:101",
	} {
		for address := range strings.FieldsSeq(addresses) {
			if err := new(Guard).CheckAddress(netip.MustParseAddr(address)); kind == "" {
				assert.NoError(t, err, address)
			} else {
				assert.ErrorContains(t, err, "is a "+kind+" address, which is refused unless LEDGERHOOK_ALLOW_NETWORKS", address)
			}
		}
	}
}

func TestAURLIsJudgedByItsSpelling(t *testing.T) {
	t.Parallel()
	var guard Guard
	require.NoError(t, guard.Networks.EnvDecode("10.1.0.0/16, fd00::1"))
	for text, refusal := range map[string]string{
		"https://example.com/a":      "",
		"https://10.1.2.3:8443":      "",
		"https://[::ffff:10.1.2.3]":  "",
		"https://[fd00::1]":          "",
		"http://example.com":         "LEDGERHOOK_ALLOW_HTTP",
		"http://10.2.0.1":            "LEDGERHOOK_ALLOW_NETWORKS",
		"https://[fd00::2]":          "private",
		"https://LOCALHOST.":         "loopback",
		"https://a.localhost":        "loopback",
		"https://2130706433":         "usual form",
		"https://127.1":              "usual form",
		"https://0x7f.0x1":           "usual form",
		"https://0177.0.0.1":         "usual form",
		"https://127.0.0.1.":         "usual form",
		"https://１２７。0。0。1":          "loopback",
		"https://bücher.example":     "",
		"https://a／b.example":        "not ASCII",
		"https://[fe80::1%25eth0]:1": "link-local",
	} {
		u, err := ParseURL(text)
		require.NoError(t, err, text)
		if err := guard.CheckURL(u); refusal == "" {
			assert.NoError(t, err, text)
		} else {
			assert.ErrorContains(t, err, refusal, text)
		}
	}
}

// loopbackResolver gives every name the address 127.0.0.1, without a socket.
func loopbackResolver() *net.Resolver {
	return &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		ours, theirs := net.Pipe()
		go func() {
			defer ours.Close()
			var size uint16
			var msg dnsmessage.Message
			if binary.Read(ours, binary.BigEndian, &size) != nil {
				return
			}
			query := make([]byte, size)
			if _, err := io.ReadFull(ours, query); err != nil || msg.Unpack(query) != nil {
				return
			}
			msg.Response, msg.RecursionAvailable = true, true
			if q := msg.Questions[0]; q.Type == dnsmessage.TypeA {
				msg.Answers = []dnsmessage.Resource{{
					Header: dnsmessage.ResourceHeader{Name: q.Name, Type: q.Type, Class: q.Class}, Body: &dnsmessage.AResource{A: [4]byte{127, 0, 0, 1}},
				}}
			}
			answer, _ := msg.Pack()
			_, _ = ours.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(answer))), answer...))
		}()
		return theirs, nil
	}}
}

func TestANameIsJudgedByTheAddressThatIsDialled(t *testing.T) {
	t.Setenv("NO_PROXY", "*")
	receiver := testbed.NewReceiver(t, nil)
	u, err := ParseURL(strings.Replace(receiver.URL, "127.0.0.1", "receiver.test", 1))
	require.NoError(t, err)
	post := func(guard *Guard) Response {
		c := newClient(Config{}, guard, loopbackResolver())
		defer c.Close()
		return c.Post(t.Context(), Request{URL: u, Header: http.Header{}, Body: []byte("{}"), Timeout: time.Minute})
	}
	require.NoError(t, (&Guard{AllowHTTP: true}).CheckURL(u))
	require.EqualError(t, post(&Guard{AllowHTTP: true}).Err, "the host has a loopback address, which is refused unless LEDGERHOOK_ALLOW_NETWORKS has it")
	assert.Zero(t, receiver.Count())
	assert.True(t, post(&Guard{AllowHTTP: true, Networks: Networks{netip.MustParsePrefix("127.0.0.1/32")}}).Success())
	assert.True(t, post(nil).Success(), "the operator's own URLs may be private")
}
