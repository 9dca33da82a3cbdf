package backup_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/ledgerhook/ledgerhook/streams"
)

func TestABackupThatLacksAPackOfTheBalancesSaysSo(t *testing.T) {
	t.Parallel()
	const head = `{"v":2,"record":{"format":2,"has_digest":true,"packs":{"next":2}}}`
	source := newInstallation(t)
	source.publish(streams.BalanceSubject("0.pack.1"), "records", nil)
	source.publish(streams.BalanceSubject("head"), head, nil)
	assert.Equal(t, []string{"A NATS server had lost balances or records of transactions in LEDGERHOOK_BALANCES, so the backup does not have them."},
		source.backUp(noProgress).Losses)

	source.publish(streams.BalanceSubject("0.pack.0"), "records", nil)
	source.publish(streams.BalanceSubject("head"), head, nil)
	assert.Empty(t, source.backUp(noProgress).Losses)
}
