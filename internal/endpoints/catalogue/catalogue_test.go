package catalogue_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/catalogue"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestEachTypeOfBlindPaysSDKIsListedAndEachExampleCanBeSent(t *testing.T) {
	t.Parallel()
	types, err := catalogue.New(testbed.Streams(t, streams.Settings{})).List(t.Context())
	require.NoError(t, err)
	assert.Empty(t, types.Warnings(strings.Fields(`
		bankAccount.new blockchainWallet.new tos.accept payout.new payout.update payout.complete payout.partnerFee
		payin.new payin.update payin.complete payin.partnerFee limitIncrease.new limitIncrease.update virtualAccount.new virtualAccount.complete
		transfer.new transfer.update transfer.complete wallet.new wallet.inbound customer.new customer.update customer.delete`)))
	for _, listed := range types {
		assert.NotEmpty(t, listed.Description, listed.Name)
		assert.NoError(t, event.Event{ID: "1", Source: "s", Type: listed.Name, Data: listed.Example}.Validate(), listed.Name)
	}
}
