package main

import (
	"context"
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/ledgerhook/ledgerhook/internal/tools/demo"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func playDemo(t *testing.T, patience time.Duration, extra ...string) error {
	t.Helper()
	return demo.Run(t.Context(), demo.Config{Out: io.Discard, Once: true, Timeout: patience, Serve: func(ctx context.Context, environ []string) error {
		return serve(ctx, append(environ, extra...), nil, t.Output())
	}})
}

func TestEveryServiceStartsWorksAndStopsWithoutALeak(t *testing.T) {
	require.NoError(t, playDemo(t, time.Minute))
}

func TestTheDemoFailsIfADeliveryIsMissing(t *testing.T) {
	require.ErrorContains(t, playDemo(t, 8*time.Second, "LEDGERHOOK_WEBHOOK_EVENTS=transaction.*"), "deliveries are missing")
}
