package outbound

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func trusting(ca *testbed.Issued) Auth { return Auth{TLS: client.TLS{CA: ca.Certificate}} }

func TestARequestOnAClosedConnectionIsSentAgainOnANewOne(t *testing.T) {
	t.Parallel()
	for _, farewell := range []string{
		"", "\r\n", "left over\r\n", "HTTP/1.1 408 Timeout\r\nConnection: close\r\n\r\n", "HTTP/1.1 421 Misdirected\r\nContent-Length: 0\r\n\r\n",
	} {
		var handled atomic.Int64
		server := newRawServer(t, func(_ *http.Request, nth int) (string, bool) {
			if nth > 1 {
				return farewell, true
			}
			handled.Add(1)
			return plainOK, false
		})
		c := testClient(t, nil)
		for range 6 {
			response := post(t, c, server.url, Auth{})
			require.Equal(t, 200, response.Status, "%q: %v", farewell, response.Err)
		}
		assert.EqualValues(t, 6, handled.Load())
		assert.Greater(t, server.requests.Load(), handled.Load(), "connections were reused")
	}
}

func TestARequestIsSentAgainOnlyOnceAndNeverAfterAResponse(t *testing.T) {
	t.Parallel()
	for text, requests := range map[string]int64{"": 2, "HTTP/1.1 100 Continue\r\n\r\n": 1, "HTTP/1.1 503 Busy\r\n\r\n": 1} {
		server := newRawServer(t, func(r *http.Request, _ int) (string, bool) {
			if r.URL.Path == "/first" {
				return plainOK, false
			}
			return text, true
		})
		c := testClient(t, nil)
		require.True(t, post(t, c, server.url+"/first", Auth{}).Success())
		assert.False(t, post(t, c, server.url, Auth{}).Success())
		assert.Equal(t, 1+requests, server.requests.Load(), "%q", text)
	}
}

func TestAResponseIsReadEvenIfTheReceiverHangsUpOnTheRequest(t *testing.T) {
	t.Parallel()
	address := listen(t, func(conn net.Conn) {
		if _, err := http.ReadRequest(bufio.NewReader(conn)); err == nil {
			_, _ = io.WriteString(conn, "HTTP/1.1 413 Too Large\r\nConnection: close\r\n"+sized)
		}
	})
	c := testClient(t, nil)
	for range 20 {
		request := requestTo(t, "http://"+address, Auth{})
		request.Body = make([]byte, 4<<20)
		response := c.Post(t.Context(), request)
		require.Equal(t, 413, response.Status, response.Err)
	}
}

// newHTTP2Server offers HTTP/2, in which it calls respond for each request, and responds 200 in HTTP/1.1.
// If respond is nil, it speaks HTTP/1.1 whatever it has offered.
func newHTTP2Server(t *testing.T, ca *testbed.Issued, respond func(f *http2.Framer, stream uint32) (hangUp bool)) *rawServer {
	t.Helper()
	config := &tls.Config{Certificates: []tls.Certificate{ca.Issue("receiver", nil).Pair}, NextProtos: []string{"h2", "http/1.1"}}
	s := &rawServer{}
	s.url = "https://" + listen(t, func(raw net.Conn) {
		conn := tls.Server(raw, config)
		switch {
		case conn.HandshakeContext(t.Context()) != nil:
		case conn.ConnectionState().NegotiatedProtocol != "h2":
			s.serve(conn, func(*http.Request, int) (string, bool) { return plainOK, false })
		case respond == nil:
			_, _ = io.WriteString(conn, "HTTP/1.1 400 Bad Request\r\n\r\n")
			_, _ = io.Copy(io.Discard, conn)
		default:
			_, _ = io.CopyN(io.Discard, conn, int64(len(http2.ClientPreface)))
			framer := http2.NewFramer(conn, conn)
			for err := framer.WriteSettings(); err == nil; {
				var frame http2.Frame
				frame, err = framer.ReadFrame()
				if data, ok := frame.(*http2.DataFrame); ok && data.StreamEnded() && respond(framer, data.StreamID) {
					return
				}
			}
		}
	})
	return s
}

func writeStatus(f *http2.Framer, stream uint32, status string, more ...hpack.HeaderField) bool {
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for _, field := range append([]hpack.HeaderField{{Name: ":status", Value: status}}, more...) {
		_ = encoder.WriteField(field)
	}
	return f.WriteHeaders(http2.HeadersFrameParam{StreamID: stream, BlockFragment: block.Bytes(), EndHeaders: true, EndStream: true}) != nil
}

func TestAReceiverThatCannotDoHTTP2GetsHTTP1FromThenOn(t *testing.T) {
	t.Parallel()
	ca := testbed.NewAuthority(t, "ca")
	for name, respond := range map[string]func(*http2.Framer, uint32) bool{
		"resets the stream": func(f *http2.Framer, s uint32) bool { return f.WriteRSTStream(s, http2.ErrCodeHTTP11Required) != nil },
		"goes away at once": func(f *http2.Framer, _ uint32) bool { return f.WriteGoAway(0, http2.ErrCodeHTTP11Required, nil) != nil },
		"goes away after":   func(f *http2.Framer, s uint32) bool { return f.WriteGoAway(s, http2.ErrCodeHTTP11Required, nil) == nil },
		"responds 505":      func(f *http2.Framer, s uint32) bool { return writeStatus(f, s, "505") },
		"has a flawed header": func(f *http2.Framer, s uint32) bool {
			return writeStatus(f, s, "200", hpack.HeaderField{Name: "Upper-Case", Value: "1"})
		},
		"only offers it": nil,
	} {
		var refusals atomic.Int64
		counted := func(f *http2.Framer, s uint32) bool { refusals.Add(1); return respond(f, s) }
		if respond == nil {
			counted = nil
		}
		server, c := newHTTP2Server(t, ca, counted), testClient(t, nil)
		for range 3 {
			response := post(t, c, server.url, trusting(ca))
			require.Equal(t, "ok", string(response.Body), "%s: %v", name, response.Err)
		}
		assert.LessOrEqual(t, refusals.Load(), int64(1), name)
		assert.Equal(t, []int64{1, 3}, []int64{server.connections.Load(), server.requests.Load()}, name)
	}
}

func TestAnHTTP2ConnectionThatEndsIsNotTheReceiversFault(t *testing.T) {
	t.Parallel()
	ca := testbed.NewAuthority(t, "ca")
	for name, c := range map[string]struct {
		second func(*http2.Framer, uint32) bool
		status int
	}{
		"hangs up":          {status: 202, second: func(*http2.Framer, uint32) bool { return true }},
		"goes away":         {status: 202, second: func(f *http2.Framer, s uint32) bool { return f.WriteGoAway(s-2, http2.ErrCodeNo, nil) == nil }},
		"goes away rudely":  {status: 202, second: func(f *http2.Framer, s uint32) bool { return f.WriteGoAway(s, http2.ErrCodeNo, nil) == nil }},
		"fails the request": {status: 0, second: func(f *http2.Framer, s uint32) bool { return f.WriteRSTStream(s, http2.ErrCodeInternal) != nil }},
	} {
		server := newHTTP2Server(t, ca, func(f *http2.Framer, stream uint32) bool {
			if stream > 1 {
				return c.second(f, stream)
			}
			return writeStatus(f, stream, "202")
		})
		sender := testClient(t, nil)
		require.Equal(t, 202, post(t, sender, server.url, trusting(ca)).Status)
		response := post(t, sender, server.url, trusting(ca))
		assert.Equal(t, c.status, response.Status, "%s: %v", name, response.Err)
	}
}

func TestAnOldOrStrictTLSServerIsReached(t *testing.T) {
	t.Parallel()
	ca := testbed.NewAuthority(t, "ca")
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	require.NoError(t, err)
	pair := ca.IssueFor(key, "receiver", nil).Pair
	for name, config := range map[string]*tls.Config{
		"RSA key exchange": {MaxVersion: tls.VersionTLS12, CipherSuites: []uint16{tls.TLS_RSA_WITH_AES_256_GCM_SHA384}},
		"CBC with SHA-256": {MaxVersion: tls.VersionTLS12, CipherSuites: []uint16{tls.TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA256}},
		"another ALPN":     {NextProtos: []string{"http/1.0"}},
		"a small buffer": {GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			if hello.SupportedCurves[0] == tls.X25519MLKEM768 {
				return nil, hello.Conn.Close()
			}
			return nil, nil
		}},
	} {
		config.Certificates = []tls.Certificate{pair}
		address := listen(t, func(conn net.Conn) {
			new(rawServer).serve(tls.Server(conn, config), func(*http.Request, int) (string, bool) { return flawed["chunked twice"], false })
		})
		response := post(t, testClient(t, nil), "https://"+address, trusting(ca))
		assert.Equal(t, "ok", string(response.Body), "%s: %v", name, response.Err)
	}
}

// Go's server cannot renegotiate, so this receiver is Node's. It does so for every request, as IIS may.
func TestAReceiverMayRenegotiateToAskForACertificate(t *testing.T) {
	t.Parallel()
	ca := testbed.NewAuthority(t, "ca")
	receiver, sender := ca.Issue("receiver", nil), ca.Issue("sender", nil)
	node := exec.CommandContext(t.Context(), testbed.Tool(t, "node"), "-e", `
		const server = require('https').createServer({cert: process.env.CERT, key: process.env.KEY, maxVersion: 'TLSv1.2'}, (request, response) =>
			request.resume().on('end', () => request.socket.renegotiate({requestCert: true, rejectUnauthorized: false},
				() => response.end(request.socket.getPeerCertificate().subject?.CN ?? 'nobody'))))
		server.listen(0, '127.0.0.1', () => console.log(server.address().port))`)
	node.Env = append(node.Environ(), "CERT="+receiver.Certificate, "KEY="+receiver.Key)
	out, err := node.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, node.Start())
	t.Cleanup(func() { _ = node.Wait() })
	var port int
	_, err = fmt.Fscan(out, &port)
	require.NoError(t, err)

	c := testClient(t, nil)
	for want, auth := range map[string]Auth{"nobody": trusting(ca), "sender": mutual(sender, ca)} {
		for range 5 { // Node closes a connection at its fourth renegotiation
			response := post(t, c, fmt.Sprintf("https://127.0.0.1:%d", port), auth)
			require.NoError(t, response.Err)
			assert.Equal(t, want, string(response.Body))
		}
	}
}

func TestAURLIsSentInASCIIAndMeansTheSame(t *testing.T) {
	t.Parallel()
	server := newRawServer(t, func(r *http.Request, _ int) (string, bool) { return statusLine + "\r\n" + r.Host + r.RequestURI, true })
	port := server.url[strings.LastIndexByte(server.url, ':'):]
	c := newClient(Config{}, nil, loopbackResolver())
	c.proxyFor = nil
	for given, sent := range map[string]string{
		"shop.test:0/hook?shop=café":       "shop.test:0/hook?shop=caf%C3%A9",
		"shop.test:0/é%2Fb|c?a=%C3%A9+é#é": "shop.test:0/%C3%A9%2Fb%7Cc?a=%C3%A9+%C3%A9",
		"shop.test:0/a%20b?x=[1]&y=100%":   "shop.test:0/a%20b?x=[1]&y=100%",
		"Bücher.test:0/\u00A0?\u3000":      "xn--bcher-kva.test:0/%C2%A0?%E3%80%80",
		"straße_1.test:0":                  "xn--strae_1-3va.test:0/",
	} {
		response := post(t, c, "http://"+strings.Replace(given, ":0", port, 1), Auth{})
		assert.Equal(t, strings.Replace(sent, ":0", port, 1), string(response.Body), response.Err)
	}
	_, err := ParseURL("https://shop.test/a b")
	assert.ErrorContains(t, err, "%20")
}

func TestConnectionsBeyondTheLimitAreNotKept(t *testing.T) {
	t.Parallel()
	t.Run("HTTP/1.1", func(t *testing.T) { checkKeptConnections(t, false) })
	t.Run("HTTP/2", func(t *testing.T) { checkKeptConnections(t, true) })
}

func checkKeptConnections(t *testing.T, http2 bool) {
	t.Helper()
	const kept, requests = 3, 12
	var arrived sync.WaitGroup
	var open atomic.Int64
	arrived.Add(requests)
	ca := testbed.NewAuthority(t, "ca")
	server := ca.Server(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { arrived.Done(); arrived.Wait() }), nil)
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		open.Add(map[http.ConnState]int64{http.StateNew: 1, http.StateClosed: -1}[state])
	}
	server.EnableHTTP2 = http2
	server.StartTLS()
	c := testClient(t, nil)
	c.dialer.kept = make(chan struct{}, kept)
	var sending sync.WaitGroup
	for range requests {
		auth := mutual(ca.Issue("sender", nil), ca)
		sending.Go(func() { assert.NoError(t, post(t, c, server.URL, auth).Err) })
	}
	sending.Wait()
	testbed.Eventually(t, "only the kept connections are open", func() bool { return open.Load() == kept })
	c.Close()
	testbed.Eventually(t, "none is open or counted", func() bool { return open.Load() == 0 && len(c.dialer.kept) == 0 })
}

func TestAProxyCarriesMutualTLSAndFlawedResponses(t *testing.T) {
	t.Parallel()
	ca := testbed.NewAuthority(t, "ca")
	config := &tls.Config{Certificates: []tls.Certificate{ca.Pair}, ClientAuth: tls.RequireAnyClientCert}
	// The proxy plays the receiver too, so it dials nothing.
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.Header.Get("Proxy-Authorization") != "Basic dTpw" || (r.TLS != nil && len(r.TLS.PeerCertificates) > 0):
			w.WriteHeader(http.StatusProxyAuthRequired)
		case r.Method == http.MethodConnect:
			conn, _, _ := http.NewResponseController(w).Hijack()
			defer conn.Close()
			_, _ = io.WriteString(conn, statusLine+"\r\n")
			inner := tls.Server(conn, config)
			if request, err := http.ReadRequest(bufio.NewReader(inner)); err == nil {
				_, _ = io.Copy(io.Discard, request.Body)
				_, _ = io.WriteString(inner, flawed["chunked twice"])
			}
		default:
			fmt.Fprint(w, r.RequestURI)
		}
	})
	plain, secure := httptest.NewServer(handler), ca.Server(handler, nil)
	defer plain.Close()
	secure.TLS.ClientAuth = tls.RequestClientCert
	secure.StartTLS()
	auth := mutual(ca.Issue("sender", nil), ca)
	for _, proxy := range []*httptest.Server{plain, secure} {
		through, _ := url.Parse(proxy.URL)
		through.User = url.UserPassword("u", "p")
		c := NewClient(Config{Proxy: URL{parsed: through}, CAs: Bundle{pool: secure.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs}}, nil)
		defer c.Close()
		assert.Equal(t, "ok", string(post(t, c, "https://"+through.Host, auth).Body))
		assert.Equal(t, "http://"+through.Host+"/a", string(post(t, c, "http://"+through.Host+"/a", auth).Body))
		through.User = nil
		assert.EqualError(t, post(t, c, "https://"+through.Host, auth).Err, "cannot connect through the proxy: it responded 407 Proxy Authentication Required")
	}
}
