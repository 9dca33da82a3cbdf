package bench

import (
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"

	"github.com/nats-io/nats-server/v2/server"
)

// startCluster runs three NATS nodes in this process, each of which syncs every write to disk. It returns their
// URLs, separated by commas.
func (t *trial) startCluster() string {
	addresses := t.freeAddresses(3)
	routes := server.RoutesFromStr("nats://" + strings.Join(addresses, ",nats://"))
	var urls []string
	for i, address := range addresses {
		host, portText, _ := net.SplitHostPort(address)
		port, _ := strconv.Atoi(portText)
		node, err := server.NewServer(&server.Options{
			ServerName: fmt.Sprint("node", i), Host: host, Port: server.RANDOM_PORT, NoSigs: true, NoLog: true,
			JetStream: true, StoreDir: t.tempDir(), SyncAlways: true,
			Cluster: server.ClusterOpts{Name: "bench", Host: host, Port: port}, Routes: routes,
		})
		if !t.check(err) {
			return ""
		}
		node.Start()
		t.later(func() {
			node.Shutdown()
			node.WaitForShutdown()
		})
		if !node.ReadyForConnections(stallTimeout) {
			t.fail(errors.New("a NATS node did not start"))
		}
		urls = append(urls, node.ClientURL())
	}
	return strings.Join(urls, ",")
}

func cluster(t *trial) float64 {
	url := t.startCluster()
	s := t.sender("", always, "NATS_URL="+url, "REPLICAS=3")
	return t.throughput(0, t.config.Events/2, t.singly(url), s.waitUntilFolded)
}
