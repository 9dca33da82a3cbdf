package deploy_test

import (
	"encoding/json"
	"errors"
	"net/http"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/stretchr/testify/require"
)

// operate runs a command in a pod of the API, and returns its output and its exit status.
func (c *cluster) operate(args ...string) (out string, status int) {
	api := c.services[slices.IndexFunc(c.services, func(p *pod) bool { return p.workload == "ledgerhook-api" })]
	out, err := api.command(args...)
	exit, failed := errors.AsType[*exec.ExitError](err)
	if failed {
		return out, exit.ExitCode()
	}
	require.NoError(c.t, err)
	return out, 0
}

// waitForDamage waits until `ledgerhook damage` exits with the status.
func (c *cluster) waitForDamage(want int) {
	out, status := c.operate("damage")
	for began := time.Now(); status != want && time.Since(began) < time.Minute; {
		time.Sleep(time.Second)
		out, status = c.operate("damage")
	}
	require.Equal(c.t, want, status, "ledgerhook damage:\n%s", strings.TrimSpace(out))
}

// acceptDegraded accepts the open incidents, and returns their number. Each must say that the node is degraded.
func (c *cluster) acceptDegraded(node *pod) (open int) {
	type incident struct {
		ID, Outcome, Detail string
		Accepted            time.Time `json:"accepted_at"`
	}
	var page struct{ Data []incident }
	within(c.t, time.Minute, "the list of incidents", func() bool {
		status, text := c.try(http.MethodGet, "/v1/damage", "")
		return status == http.StatusOK && json.Unmarshal([]byte(text), &page) == nil
	})
	for _, i := range page.Data {
		if i.Outcome == "repaired" || !i.Accepted.IsZero() {
			continue
		}
		require.Equal(c.t, "degraded", i.Outcome, i.Detail)
		require.Contains(c.t, i.Detail, node.name)
		out, status := c.operate("damage", "accept", i.ID)
		require.Zero(c.t, status, out)
		open++
	}
	return open
}
