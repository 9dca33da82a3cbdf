package alerts

import (
	"context"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/wneessen/go-mail/smtp"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

func sendOne(ctx context.Context, config *Config, e *endpoint.Endpoint, a *alert) error {
	msg, err := compose(config.From, e, a)
	if err != nil {
		return err
	}
	return config.send(ctx, msg)
}

func TestEachWayOfReachingAMailServer(t *testing.T) {
	t.Parallel()
	authority := testbed.NewAuthority(t, "ours")
	bundle := filepath.Join(t.TempDir(), "ca.pem")
	require.NoError(t, os.WriteFile(bundle, []byte(authority.Certificate), 0o600))
	trusted, untrusted := authority.Issue("mail", nil), testbed.NewAuthority(t, "theirs").Issue("mail", nil)
	for name, c := range map[string]struct {
		url         string
		certificate *testbed.Issued
		encrypted   bool
		signIns     int
		problem     string
	}{
		"plain on loopback":   {url: "smtp://u:p%2Fword@HOST", signIns: 1},
		"STARTTLS":            {url: "smtp://u:p%2Fword@HOST", certificate: trusted, encrypted: true, signIns: 1},
		"TLS":                 {url: "smtps://u:p%2Fword@HOST", certificate: trusted, encrypted: true, signIns: 1},
		"STARTTLS turned off": {url: "smtp://u:p%2Fword@HOST?starttls=false", certificate: untrusted, signIns: 1},
		"STARTTLS is missing": {url: "smtp://u:p%2Fword@HOST?starttls=true", problem: "does not offer STARTTLS"},
		"STARTTLS, untrusted": {url: "smtp://u:p%2Fword@HOST", certificate: untrusted, problem: "unknown authority"},
		"TLS, untrusted":      {url: "smtps://u:p%2Fword@HOST", certificate: untrusted, problem: "unknown authority"},
		"a wrong password":    {url: "smtp://u:hunter2@HOST", signIns: 1, problem: "wrong password [redacted]"},
		"no password":         {url: "smtp://HOST", problem: "authenticate"},
	} {
		t.Run(name, func(t *testing.T) {
			server := testbed.NewMailServer(t)
			server.Password, server.Certificate, server.ImplicitTLS = "p/word", c.certificate, strings.HasPrefix(c.url, "smtps")
			config := configOf(t, strings.Replace(c.url, "HOST", server.Start().Address, 1))
			require.NoError(t, config.CAs.EnvDecode(bundle))
			err := sendOne(t.Context(), config, tenantsEndpoint("whep_a"), alertOf(endpoint.Failing, ""))
			assert.Equal(t, c.signIns, server.SignIns())
			if c.problem != "" {
				require.ErrorContains(t, err, c.problem)
				assert.NotErrorAs(t, err, new(*refusal), "the fault is not the recipient's")
				return
			}
			require.NoError(t, err)
			assert.Equal(t, c.encrypted, server.Mails()[0].Encrypted)
		})
	}
}

func TestAPasswordDoesNotLeaveTheMachineInTheClear(t *testing.T) {
	t.Parallel()
	assert.Equal(t, startTLS, configOf(t, "smtp://u:p@mail.example").Server.security)

	// The connection is to loopback, and signIn is only told that it is to another machine.
	server := testbed.NewMailServer(t).Start()
	client, err := smtp.Dial(server.Address)
	require.NoError(t, err)
	defer client.Close()
	err = configOf(t, "smtp://u:p@mail.localhost").Server.signIn(client, &net.TCPAddr{IP: net.IPv4(192, 0, 2, 1)})
	require.ErrorContains(t, err, "not encrypted")
	assert.Zero(t, server.SignIns())
}

func TestABadURLIsRefusedWithoutItsPassword(t *testing.T) {
	t.Parallel()
	for _, url := range []string{
		"mail.example:25", "https://u:hunter2@mail.example", "smtp://u:hunter2@", "smtp://u:hunter2/x@mail.example", "smtp://u:hunter2#@mail.example",
		"smtp://u:hunter2@mail.example:0", "smtp://u:hunter2@mail.example:70000", "smtp://hunter2@mail.example", "smtp://u:hunter2@mail.example?tls=no",
		"smtp://u:hunter2@mail.example?starttls=false", "smtps://u:hunter2@mail.example?starttls=false",
	} {
		err := new(Server).EnvDecode(url)
		require.Error(t, err, url)
		assert.NotContains(t, err.Error(), "hunter2")
	}
}

func TestAServerThatSaysNothingIsLeftWhenTheTimeIsUp(t *testing.T) {
	t.Parallel()
	silent, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer silent.Close()
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	err = sendOne(ctx, configOf(t, "smtp://"+silent.Addr().String()), tenantsEndpoint("whep_a"), alertOf(endpoint.Failing, ""))
	assert.ErrorContains(t, err, "did not take the mail")
}

func TestUsersTextStaysOnItsOwnLineOfTheBody(t *testing.T) {
	t.Parallel()
	server := testbed.NewMailServer(t).Start()
	config := configOf(t, "smtp://"+server.Address)
	send := func(t require.TestingT, text string) testbed.Mail {
		e := tenantsEndpoint("whep_a")
		e.Webhook.Description = "a" + text
		require.NoError(t, sendOne(context.Background(), config, e, alertOf(endpoint.Disabled, "a"+text)))
		mails := server.Mails()
		return mails[len(mails)-1]
	}
	plain := send(t, "")
	plain.Header["Date"] = nil
	assert.Contains(t, plain.Header.Get("Content-Type"), "text/plain")
	assert.Contains(t, plain.Body, "Host:        hooks.example\n")
	pieces := []string{"\r\n", "\n.\n", "\r\nBcc: x@y.example", "=?utf-8?q?x?=", "<b>", "\u202e", "\u2028", "\x00", "\xff", "é=", " https://u:s3cret@h.example/tok3n?a=s3cret "}
	rapid.Check(t, func(t *rapid.T) {
		got := send(t, strings.Join(rapid.SliceOfN(rapid.SampledFrom(pieces), 0, 60).Draw(t, "text"), ""))
		got.Header["Date"] = nil
		assert.Equal(t, plain.Header, got.Header)
		assert.Equal(t, plain.To, got.To)
		assert.Equal(t, strings.Count(plain.Body, "\n"), strings.Count(got.Body, "\n"))
		assert.NotRegexp(t, "tok3n|s3cret|[\r\x00\u202e\u2028]", got.Body)
	})
}
