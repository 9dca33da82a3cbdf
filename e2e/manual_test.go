package e2e

import (
	"bufio"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

func TestTheManualsQuickStart(t *testing.T) {
	t.Parallel()
	readme, term := testbed.ReadPage(t, "README.md"), openTerminal(t, nil, nil)
	// The last line of the block stops both processes, so the receiver's output is awaited before it.
	start, stop, found := strings.Cut(readme.Blocks("sh")[1], "\nkill ")
	require.True(t, found)
	code, number := term.enter(start)
	require.Zero(t, code, term.outputOf(number))

	// The receiver shares the terminal with serve and curl, and curl does not end its line.
	delivery := regexp.MustCompile(`\d\d:\d\d:\d\d  /.*\n.*\n`)
	testbed.Eventually(t, "a delivery", func() bool { return delivery.MatchString(term.outputOf(number)) })
	assert.True(t, shows(readme.Blocks("text")[0], delivery.FindString(term.outputOf(number))), term.outputOf(number))
	code, _ = term.enter("kill " + stop + "wait")
	assert.Zero(t, code)
}

func TestTheManualsWalkThroughBesideBlnk(t *testing.T) {
	t.Parallel()
	testbed.Tool(t, "psql")
	pg := testbed.StartBlnkDatabase(t)
	pg.Exec("CREATE DATABASE blnk TEMPLATE postgres")
	pg.URL = pg.Server.URL("postgres", "blnk")
	pg.Exec("INSERT INTO blnk.balances (balance_id, balance, credit_balance) VALUES ('bln_alice', 5000, 5000), ('bln_shop', 0, 0)")
	mock := newMockBlnk(t, mockBlnkKey)
	mock.addMonitor("mon_e5b410be-f3fe-48cd-8468-063e2b69368f", "bln_alice", "<", "20", "100", "2000")

	term := openTerminal(t, env{"_BLNK_DB": pg.URL, "_BLNK_KEY": mockBlnkKey}, map[string]string{
		"127.0.0.1:5001": blnkThatTakesPayments(t, mock, pg),
		"127.0.0.1:5432": loopbackAddress.FindString(pg.URL),
	})
	term.follow(testbed.ReadPage(t, "docs/start-blnk.md"))
	assert.Empty(t, pg.Query("SELECT slot_name FROM pg_replication_slots UNION ALL SELECT pubname FROM pg_publication"), "the page cleans up")
}

// blnkThatTakesPayments returns the address of a server that commits each POST /transactions to the database, and
// passes every other request to the mock.
func blnkThatTakesPayments(t *testing.T, mock *mockBlnk, pg *testbed.Postgres) string {
	t.Helper()
	target, err := url.Parse(mock.URL)
	require.NoError(t, err)
	conn, routes := pg.Connect(), http.NewServeMux()
	routes.Handle("/", httputil.NewSingleHostReverseProxy(target))
	routes.HandleFunc("POST /transactions", func(w http.ResponseWriter, r *http.Request) {
		var payment struct {
			Source      string `json:"source"`
			Destination string `json:"destination"`
			Units       int64  `json:"precise_amount"`
		}
		assert.Equal(t, mockBlnkKey, r.Header.Get("X-Blnk-Key"))
		assert.NoError(t, json.NewDecoder(r.Body).Decode(&payment))
		_, err := conn.Exec(r.Context(), "SELECT blnk.pay('txn_1', $1, $2, $3)", payment.Source, payment.Destination, payment.Units)
		assert.NoError(t, err)
		w.WriteHeader(http.StatusCreated)
	})
	server := httptest.NewServer(routes)
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func TestTheManualsWalkThroughBehindYourOwnLedger(t *testing.T) {
	t.Parallel()
	testbed.Tool(t, "psql")
	term := openTerminal(t, env{"_DATABASE_URL": testbed.StartPostgres(t).URL}, nil)
	term.follow(testbed.ReadPage(t, "docs/start-ledger.md"))
}

func TestTheManualsWalkThroughForYourCustomers(t *testing.T) {
	t.Parallel()
	openTerminal(t, nil, nil).follow(testbed.ReadPage(t, "docs/start-customers.md"))
}

func TestTheManualsMonitorFires(t *testing.T) {
	t.Parallel()
	openTerminal(t, nil, nil).follow(testbed.ReadPage(t, "docs/monitors.md"))
}

func TestTheManualsSampleRequestIsSignedAndIsWhatAReceiverGets(t *testing.T) {
	t.Parallel()
	page := testbed.ReadPage(t, "docs/delivery.md")
	secret := regexp.MustCompile(`whsec_[\w+/=]+`).FindString(page.Text)
	text := strings.TrimSuffix(page.Blocks("http")[0], "\n")
	sample, err := http.ReadRequest(bufio.NewReader(strings.NewReader(text)))
	require.NoError(t, err)
	_, body, _ := strings.Cut(text, "\n\n")

	// The signature is checked by the reference library of Standard Webhooks, which shares no code with Ledgerhook.
	library, err := standardwebhooks.NewWebhook(secret)
	require.NoError(t, err)
	seconds, err := strconv.ParseInt(sample.Header.Get("Webhook-Timestamp"), 10, 64)
	require.NoError(t, err)
	signature, err := library.Sign(sample.Header.Get("Webhook-Id"), time.Unix(seconds, 0), []byte(body))
	require.NoError(t, err)
	assert.Equal(t, signature, sample.Header.Get("Webhook-Signature"))

	a, receiver := serve(t, nil), testbed.NewReceiver(t, nil)
	require.Zero(t, a.run("", "endpoints", "create", "--tenant", "acme", "--url", receiver.URL+sample.URL.Path, "--secret", secret).code)
	require.Equal(t, http.StatusAccepted, a.call(http.MethodPost, "/v1/events", page.Blocks("json")[0], "X-Ledgerhook-Tenant", "acme").status)
	got := receiver.Wait(1)[0]
	require.NoError(t, library.Verify([]byte(got.Body), got.Header))
	for _, prefix := range []string{"Webhook-", "Svix-"} {
		got.Header.Set(prefix+"Timestamp", sample.Header.Get("Webhook-Timestamp"))
		got.Header.Set(prefix+"Signature", signature)
	}
	assert.Equal(t, got.Header, sample.Header)
	assert.Equal(t, got.Body, body) //nolint:testifylint // the bytes are signed, so equal JSON is not enough
}

func TestTheManualsOutputMayDifferOnlyInIDsTimesAndEllipses(t *testing.T) {
	t.Parallel()
	const page = "10:00:00  whep_gjjr6nysp5h6xibxipk6nu6skn  sent 3 (7.6ms)\n  {\"amount\":1999,…}\n"
	const run = "23:59:59 whep_aaaaaaaaaaaaaaaaaaaaaaaaaa sent 3 (1.2s)\n {\"amount\":1999,\"a\":1}"
	assert.True(t, shows(page, run))
	for old, changed := range map[string]string{"sent 3": "sent 0", "1999": "2000", "whep_": "hook_", `"a":1`: "\n", "}": "}\nwarning"} {
		assert.False(t, shows(page, strings.Replace(run, old, changed, 1)), changed)
	}
	assert.False(t, shows("", "an error"))
}
