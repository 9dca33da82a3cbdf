package portal

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
)

func TestTheBannerCountsEachUndeliveredEventOnce(t *testing.T) {
	t.Parallel()
	for want, status := range map[string]operations.EndpointStatus{
		"No delivery has failed or is waiting.":                                                                    {Retries: 3}, // those of a replay of delivered events
		"40 events have not been delivered: 40 waiting for a retry.":                                               {Backlog: 40, Retries: 40},
		"1 event has not been delivered: 1 failed (out of attempts).":                                              {Failed: 1},
		"5 events have not been delivered: 5 in line to be sent.":                                                  {Backlog: 5, Manual: 5},
		"2 events have not been delivered: 2 not yet acked.":                                                       {Backlog: 2, Mode: endpoint.Pull},
		"9 events have not been delivered: 2 failed (out of attempts), 3 waiting for a retry and 4 not yet tried.": {Failed: 2, Backlog: 7, Retries: 3},
	} {
		assert.Equal(t, want, standingOf(&status).Words())
	}
}
