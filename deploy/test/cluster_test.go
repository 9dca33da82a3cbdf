package deploy_test

import (
	"cmp"
	"encoding/json"
	"flag"
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/require"
)

var (
	keep = flag.String("keep", "", "an empty folder in which to keep the cluster's logs and data")

	binDir   string
	built    sync.Once
	clusters atomic.Int32
)

func TestMain(m *testing.M) {
	var err error
	if binDir, err = os.MkdirTemp("", "ledgerhook-deploy-"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(binDir)
	m.Run()
}

// binaries builds ledgerhook, and the NATS server of the version that it embeds.
func binaries(t *testing.T) string {
	t.Helper()
	built.Do(func() {
		run(t, root, "env", "CGO_ENABLED=0", "go", "build", "-trimpath", "-o", binDir, "./cmd/ledgerhook", "github.com/nats-io/nats-server/v2")
	})
	return binDir
}

func within(t *testing.T, limit time.Duration, what string, done func() bool) {
	t.Helper()
	for began := time.Now(); !done(); time.Sleep(50 * time.Millisecond) {
		require.Less(t, time.Since(began), limit, "waiting for %s", what)
	}
}

// A cluster is an overlay's workloads, running. The test stands in for the sample receiver.
type cluster struct {
	*manifests
	t    *testing.T
	dir  string
	http *http.Client
	// addresses are pairs of a name in the manifests and its place on loopback.
	addresses  []string
	receiverAt string
	routes     *router

	nodes, services []*pod
	apis            []string
	turn            atomic.Uint64
}

// newNetwork returns the first three parts of loopback addresses that nothing else in this run uses.
func newNetwork() string { return fmt.Sprintf("127.%d.%d.", 1+os.Getpid()%250, clusters.Add(1)) }

// startCluster starts the services and the Job before NATS, which is the worst order. It calls each of
// beforeStart once the pods are known.
func startCluster(t *testing.T, m *manifests, beforeStart ...func(*cluster)) *cluster {
	t.Helper()
	network := newNetwork()
	c := &cluster{manifests: m, t: t, dir: cmp.Or(*keep, t.TempDir()), receiverAt: network + "99:9000", routes: newRouter(t), http: &http.Client{
		Timeout: time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: 32},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	c.addresses = []string{"receiver:9000", c.receiverAt, "10.0.0.0/8", "127.0.0.0/8"}
	var all []*pod
	add := func(workload string, i int32) *pod {
		p := &pod{c: c, workload: workload, name: fmt.Sprint(workload, "-", i), ip: fmt.Sprint(network, 1+len(all)), spec: m.workloads()[workload].Spec}
		all = append(all, p)
		return p
	}
	for _, d := range m.deployments {
		for i := int32(0); d.Name != "receiver" && i < *d.Spec.Replicas; i++ {
			p := add(d.Name, i)
			if c.services = append(c.services, p); d.Name == "ledgerhook-api" {
				c.apis = append(c.apis, "http://"+p.ip+":8080")
			}
		}
	}
	job := add(m.jobs[0].Name, 0)
	for i := range *m.statefulSets[0].Spec.Replicas {
		p, front := add("nats", i), fmt.Sprint(network, 100+i, ":6222")
		c.routes.forward(front, p.ip+":6222")
		c.nodes, c.addresses = append(c.nodes, p), append(c.addresses, p.name+".nats:4222", p.ip+":4222", p.name+".nats:6222", front)
		c.addresses = append(c.addresses, p.name+".nats:8222", p.ip+":8222")
	}
	for _, change := range beforeStart {
		change(c)
	}
	for _, p := range all {
		p.prepare()
		p.start()
		t.Cleanup(func() { c.inspect(p) })
	}
	within(t, 2*time.Minute, "the Job", func() bool {
		if <-job.exited; !job.cmd.ProcessState.Success() {
			time.Sleep(time.Second)
			job.start()
			return false
		}
		return true
	})
	c.waitUntilReady()
	return c
}

func (c *cluster) inspect(p *pod) {
	<-p.exited // the test's context has ended it
	text, _ := os.ReadFile(p.log)
	if strings.Contains(string(text), "panic") || strings.Contains(string(text), "are not settings") {
		c.t.Errorf("%s is at fault", p.name)
	}
	if c.t.Failed() {
		c.t.Logf("%s:\n%s", p.name, p.endOfLog())
	}
}

func (c *cluster) waitUntilReady() {
	for _, p := range append(c.nodes[:3:3], c.services...) {
		p.waitUntilReady()
	}
}

func (c *cluster) secretValue(name, key string) string {
	value, _ := c.secret(name, key)
	return value
}

// try calls the API's replicas in turn, with the master key.
func (c *cluster) try(method, path, body string, headers ...string) (status int, text string) {
	replica := c.apis[c.turn.Add(1)%uint64(len(c.apis))]
	status, _, text = c.request(method, replica+path, body, append(headers, "Authorization", "Bearer "+c.secretValue("ledgerhook-api", "key"))...)
	return status, text
}

// call is try for a request that must succeed.
func call[T any](c *cluster, method, path, body string) (answer T) {
	c.t.Helper()
	status, text := c.try(method, path, body)
	require.Equal(c.t, 2, status/100, "%s %s: %s", method, path, text)
	require.NoError(c.t, json.Unmarshal([]byte(text), &answer))
	return answer
}

func (c *cluster) natsURL() string {
	return fmt.Sprintf("nats://%s:4222,nats://%s:4222,nats://%s:4222", c.nodes[0].ip, c.nodes[1].ip, c.nodes[2].ip)
}

func (c *cluster) connect(user, password string, options ...nats.Option) *nats.Conn {
	nc, err := nats.Connect(c.natsURL(), append(options, nats.UserInfo(user, password), nats.MaxReconnects(-1),
		nats.ReconnectWait(250*time.Millisecond), nats.PingInterval(2*time.Second), nats.ReconnectBufSize(-1))...)
	require.NoError(c.t, err)
	c.t.Cleanup(nc.Close)
	return nc
}

func (c *cluster) asPublisher(options ...nats.Option) *nats.Conn {
	return c.connect("publisher-default", c.secretValue("nats-passwords", "publisher-default"), options...)
}

func (c *cluster) asService() *nats.Conn {
	return c.connect("ledgerhook", c.secretValue("ledgerhook-nats", "password"))
}

// roll restarts pods one at a time, each once the last is ready again.
func (c *cluster) roll(pods []*pod) {
	for _, p := range pods {
		p.stop()
		p.start()
		p.waitUntilReady()
	}
}
