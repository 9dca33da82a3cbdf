package api

import (
	"cmp"
	"crypto/sha256"
	"net/http"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/vault"
	"github.com/ledgerhook/ledgerhook/internal/ops/changes"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/internal/web/apikey"
	"github.com/ledgerhook/ledgerhook/internal/web/budget"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// An operation declares one route.
type operation struct {
	// route is a pattern of http.ServeMux.
	route   string
	summary string
	// status is the HTTP status of a successful response. The default is 200.
	status int
	access access
	// scope is what a tenant's key must have. The default is read for a GET, and manage for any other method.
	scope client.Scope
	// record says how the route appears in the record of changes. By default, every request but a GET gets an entry.
	record changes.Rule
	// blnk is set for a route that reports errors in Blnk's shape.
	blnk *blnkCodes
	// missing is the message for store.ErrNotFound.
	missing string
	// slow is set for a route that may have to walk the whole log.
	slow bool
	// lane is the kind of work that the route does, if it is not plain.
	lane budget.Lane
	// stores is set for a GET that stores something.
	stores bool
	// early is set for a route that must work while other services of the process have not started.
	early bool
	// query and headers name the optional parameters.
	query, headers []string

	in, out reflect.Type
}

// none is the body of a request that has none.
type none struct{}

type router struct {
	process     *process.Process
	mux         *http.ServeMux
	masterHash  [sha256.Size]byte
	masterLost  bool
	keys        *apikey.Store
	changes     *changes.Recorder
	operations  []operation
	limits      *limits
	bodies      *bodyReader
	failureLogs rate.Sometimes
}

func newRouter(p *process.Process, config *Config, v *vault.Vault) *router {
	return &router{
		process: p, mux: http.NewServeMux(), masterHash: sha256.Sum256([]byte(config.Key)), keys: apikey.NewStore(p.JetStream),
		changes: &changes.Recorder{
			Record:   changes.NewRecord(p.JetStream, p.Log, int64(config.ChangesMaxBytes)),
			Registry: p.Registry, Replays: p.Replays, Vault: v, Proxies: config.TrustedProxies,
		},
		masterLost:  config.KeyLost != nil,
		limits:      newLimits(config),
		bodies:      newBodyReader(event.MaxSize, "the body is larger than 512 KiB"),
		failureLogs: rate.Sometimes{Interval: 10 * time.Second},
	}
}

// add serves a route whose request and response are JSON.
func add[In, Out any](r *router, op operation, handle func(*call, *In) (Out, error)) {
	register[In, Out](r, op, func(w http.ResponseWriter, c *call) error {
		return r.bodiesOf(c).read(w, c.Request, func(body []byte) error {
			var in In
			if err := decodeBody(body, &in, op.blnk == nil); err != nil {
				return err
			}
			available := r.process.Available
			if op.early {
				available = r.process.StreamsAvailable
			}
			if err := available(); err != nil {
				return unavailable(err)
			}
			if op.slow {
				process.TakeTime(w)
			}
			out, err := recorded(r, c, &op, &in, func() (Out, error) { return handle(c, &in) })
			if err == nil {
				writeJSON(w, cmp.Or(op.status, http.StatusOK), out)
			}
			return err
		})
	})
}

// bodiesOf returns the reader for a call's body. A tenant's budget has made room for the body already.
func (r *router) bodiesOf(c *call) *bodyReader {
	if c.key == nil {
		return r.bodies
	}
	return &bodyReader{limit: r.bodies.limit, tooLarge: r.bodies.tooLarge}
}

// addRaw serves a route whose handler reads the request and writes the response itself. If the handler returns an
// error, addRaw writes the error response.
func addRaw[In, Out any](r *router, op operation, handle func(http.ResponseWriter, *call) error) {
	register[In, Out](r, op, func(w http.ResponseWriter, c *call) error {
		_, err := recorded(r, c, &op, &none{}, func() (none, error) { return none{}, handle(w, c) })
		return err
	})
}

func register[In, Out any](r *router, op operation, handle func(http.ResponseWriter, *call) error) {
	op.in, op.out = reflect.TypeFor[In](), reflect.TypeFor[Out]()
	r.operations = append(r.operations, op)
	r.mux.HandleFunc(op.route, func(w http.ResponseWriter, request *http.Request) {
		if err := r.serve(w, request, &op, handle); err != nil {
			r.explain(err, &op).write(w, op.blnk)
		}
	})
}

// serve takes a request through its stages. A request that its key does not allow still counts against the budget.
func (r *router) serve(w http.ResponseWriter, request *http.Request, op *operation, handle func(http.ResponseWriter, *call) error) error {
	c, err := r.authenticate(request, op)
	if err != nil {
		return r.overBudget(w, request, err)
	}
	done, err := r.takeTurn(w, c, op)
	if err != nil {
		return err
	}
	c.endTurn = sync.OnceFunc(done)
	defer c.endTurn()
	if err := c.authorize(op); err != nil {
		return err
	}
	if err := checkQuery(request, op); err != nil {
		return err
	}
	r.follow(c, op)
	return handle(w, c)
}

// checkQuery refuses a query parameter that the route does not have. Otherwise a misspelt filter would list
// everything, and an ignored tenant parameter would send an event to another tenant's endpoints.
func checkQuery(request *http.Request, op *operation) error {
	if op.access == open {
		return nil
	}
	query, err := url.ParseQuery(request.URL.RawQuery)
	if err != nil {
		return field.Invalid("query", "%w", err)
	}
	for name := range query {
		switch {
		case slices.Contains(op.query, name):
		case name == "tenant":
			return field.Invalid(name, "is not a parameter of this route; name it in the path, or else in %s", tenantHeader)
		case op.blnk != nil: // Blnk's clients may send its parameters for paging
		case len(op.query) == 0:
			return field.Invalid(name, "is not a parameter of this route, which has none")
		default:
			return field.Invalid(name, "is not one of this route's parameters: %s", strings.Join(op.query, ", "))
		}
	}
	return nil
}

// handler returns the router's http.Handler, which responds to an unknown route or method with an error in the
// API's own shape.
func (r *router) handler() http.Handler {
	r.mux.HandleFunc("/", func(w http.ResponseWriter, request *http.Request) {
		var allowed []string
		for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete} {
			if _, pattern := r.mux.Handler(&http.Request{Method: method, URL: request.URL}); pattern != "/" {
				allowed = append(allowed, method)
			}
		}
		if len(allowed) == 0 {
			refuse(http.StatusNotFound, "there is no route %.200q", request.URL.Path).write(w, nil)
			return
		}
		w.Header().Set("Allow", strings.Join(allowed, ", "))
		refuse(http.StatusMethodNotAllowed, "%.200q takes %s", request.URL.Path, strings.Join(allowed, ", ")).write(w, nil)
	})
	return r.mux
}
