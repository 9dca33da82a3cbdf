package e2e

// A right is what a caller must have to use a route.
type right string

const (
	needsNothing right = "nothing"
	needsPublish right = "publish"
	needsRead    right = "read"
	needsManage  right = "manage"
	needsMaster  right = "master"
)

// A routeRow says how to call a route so that it acts on a tenant's object.
type routeRow struct {
	needs right
	// id is the kind of object that {id} in the path stands for. The default is an endpoint.
	id string
	// query and body may name the tenant's endpoint as ENDPOINT. The body of a portal's route is a form.
	query, body string
	// action is the last entry that the record of changes must get when the call succeeds. It is empty if the call must add nothing.
	action string
}

const (
	endpointRoute = "/v1/instances/{tenant}/webhook-endpoints"
	deliveryRoute = "/v1/endpoints/{id}/deliveries/{sequence}"
	// SITE is the address of the test's receiver.
	hookJSON    = `{"url":"SITE/other","type":"POST_TRANSACTION"}`
	monitorJSON = `{"balance_id":"bln_2","condition":{"field":"balance","operator":">","value":1,"precision":1}}`
	monitorForm = "tenant=globex&balance_id=bln_2&condition.field=balance&condition.operator=>&condition.value=1&condition.precision=1"
)

// apiRoutes must have every route of the OpenAPI document.
var apiRoutes = map[string]routeRow{
	"POST /ingest/blnk": {needs: needsNothing},
	"POST /v1/events":   {needs: needsPublish, body: `{"event":"c.d","data":{}}`},

	"POST " + endpointRoute:                           {needs: needsManage, body: `{"url":"SITE/new"}`, action: "endpoint.create"},
	"GET " + endpointRoute:                            {needs: needsRead},
	"GET " + endpointRoute + "/portal-access":         {needs: needsRead, query: "read_only=true", action: "portal_link.create"},
	"GET " + endpointRoute + "/{id}":                  {needs: needsRead},
	"PATCH " + endpointRoute + "/{id}":                {needs: needsManage, body: `{"description":"new"}`, action: "endpoint.update"},
	"DELETE " + endpointRoute + "/{id}":               {needs: needsManage, action: "endpoint.delete"},
	"GET " + endpointRoute + "/{id}/secret":           {needs: needsManage, action: "secret.read"},
	"POST " + endpointRoute + "/{id}/secret/rotate":   {needs: needsManage, action: "secret.rotate"},
	"POST " + endpointRoute + "/{id}/secret/activate": {needs: needsManage, action: "secret.activate"},
	"POST " + endpointRoute + "/{id}/test":            {needs: needsManage},
	"GET " + endpointRoute + "/{id}/events":           {needs: needsRead},
	"GET " + endpointRoute + "/{id}/statement":        {needs: needsRead},
	"POST " + endpointRoute + "/{id}/ack":             {needs: needsManage, id: "pull", body: `{"sequence":1}`},

	"GET /v1/changes":                   {needs: needsRead, query: "refused=true"},
	"GET /v1/deliveries":                {needs: needsRead, query: "endpoint=ENDPOINT"},
	"GET /v1/attempts":                  {needs: needsRead, query: "endpoint=ENDPOINT"},
	"GET /v1/status":                    {needs: needsRead, query: "endpoint=ENDPOINT"},
	"GET /v1/event-types":               {needs: needsRead},
	"POST /v1/filters/try":              {needs: needsRead, body: `{"filter":{"type":"a.b"}}`},
	"GET " + deliveryRoute:              {needs: needsRead},
	"POST " + deliveryRoute + "/retry":  {needs: needsManage, action: "delivery.retry"},
	"POST " + deliveryRoute + "/skip":   {needs: needsManage, action: "delivery.skip"},
	"POST /v1/endpoints/{id}/retry-now": {needs: needsManage, action: "deliveries.retry_now"},
	"POST /v1/endpoints/{id}/recover":   {needs: needsManage, body: `{"since":"2h"}`, action: "endpoint.recover"},
	"POST /v1/deliveries/retry":         {needs: needsManage, body: `{"endpoint_id":"ENDPOINT"}`, action: "deliveries.retry"},
	"POST /v1/replays":                  {needs: needsManage, body: `{"endpoint_id":"ENDPOINT","from_seq":1}`, action: "replay.start"},
	"GET /v1/replays":                   {needs: needsRead, query: "endpoint=ENDPOINT"},
	"GET /v1/replays/{id}":              {needs: needsRead, id: "replay"},
	"POST /v1/replays/{id}/cancel":      {needs: needsManage, id: "replay", action: "replay.cancel"},

	"POST /v1/instances/{tenant}/keys":        {needs: needsMaster, action: "key.create"},
	"GET /v1/instances/{tenant}/keys":         {needs: needsMaster},
	"DELETE /v1/instances/{tenant}/keys/{id}": {needs: needsMaster, id: "key", action: "key.delete"},

	"POST /hooks":                 {needs: needsMaster, body: hookJSON, action: "hook.create"},
	"GET /hooks":                  {needs: needsMaster},
	"GET /hooks/{id}":             {needs: needsMaster, id: "hook"},
	"PUT /hooks/{id}":             {needs: needsMaster, id: "hook", body: hookJSON, action: "hook.update"},
	"DELETE /hooks/{id}":          {needs: needsMaster, id: "hook", action: "hook.delete"},
	"PUT /v1/imports/hooks/{id}":  {needs: needsMaster, id: "unused", body: hookJSON, action: "hook.create"},
	"POST /v1/transactions/check": {needs: needsMaster, body: `{"transaction_id":"t"}`},

	"POST /balance-monitors":                      {needs: needsMaster, body: monitorJSON, action: "monitor.create"},
	"GET /balance-monitors":                       {needs: needsMaster},
	"GET /balance-monitors/balances/{balance_id}": {needs: needsMaster},
	"GET /balance-monitors/{id}":                  {needs: needsMaster, id: "monitor"},
	"PUT /balance-monitors/{id}":                  {needs: needsMaster, id: "monitor", body: monitorJSON, action: "monitor.update"},
	"DELETE /balance-monitors/{id}":               {needs: needsMaster, id: "monitor", action: "monitor.delete"},
	"PUT /v1/imports/monitors/{id}":               {needs: needsMaster, id: "unused", body: monitorJSON, action: "monitor.create"},
	"GET /v1/balances/{id}":                       {needs: needsMaster, id: "balance"},
	"GET /v1/balance-status":                      {needs: needsMaster},
	"POST /v1/balance-rebuild":                    {needs: needsMaster, action: "balances.rebuild"},

	"GET /v1/events":                {needs: needsMaster},
	"GET /v1/tenants":               {needs: needsMaster},
	"GET /v1/balances":              {needs: needsMaster},
	"GET /v1/settings":              {needs: needsMaster},
	"GET /v1/set-aside":             {needs: needsMaster},
	"GET /v1/trace":                 {needs: needsMaster, query: "id=globex-transaction"},
	"GET /v1/audit":                 {needs: needsMaster, query: "endpoint=ENDPOINT"},
	"GET /v1/damage":                {needs: needsMaster},
	"POST /v1/damage/accept":        {needs: needsMaster, action: "damage.accept"},
	"POST /v1/encryption/reseal":    {needs: needsMaster, action: "encryption_key.reseal"},
	"PUT /v1/event-types/{name}":    {needs: needsMaster, body: `{"description":"d","example":{}}`, action: "event_type.create"},
	"DELETE /v1/event-types/{name}": {needs: needsMaster, action: "event_type.delete"},
}

// portalRoutes must have every route in the portal's source.
var portalRoutes = map[string]routeRow{
	"GET /open": {needs: needsNothing}, "GET /sign-in": {needs: needsNothing}, "POST /sign-in": {needs: needsNothing},
	"GET /static/{name}": {needs: needsNothing}, "POST /sign-out": {needs: needsNothing}, "GET /logo": {needs: needsNothing}, "GET /brand.css": {needs: needsNothing},

	"GET /{$}":                      {needs: needsRead},
	"GET /endpoints":                {needs: needsRead},
	"GET /endpoints/{id}":           {needs: needsRead},
	"GET /deliveries":               {needs: needsRead, query: "endpoint=ENDPOINT"},
	"GET /deliveries/{id}/{seq}":    {needs: needsRead},
	"GET /deliveries.csv":           {needs: needsRead, query: "endpoint=ENDPOINT"},
	"GET /endpoints/{id}/statement": {needs: needsRead},
	"GET /catalogue":                {needs: needsRead},
	"GET /changes":                  {needs: needsRead},

	"GET /endpoints/new":                {needs: needsManage},
	"POST /endpoints/new":               {needs: needsManage, body: "url=SITE/new&format=standard&which=all", action: "secret.read"},
	"GET /endpoints/{id}/edit":          {needs: needsManage},
	"POST /endpoints/{id}/edit":         {needs: needsManage, body: "url=SITE/edited&format=standard&which=all&was=format%3Dstandard%26which%3Dall", action: "endpoint.update"},
	"GET /endpoints/{id}/delete":        {needs: needsManage},
	"POST /endpoints/{id}/delete":       {needs: needsManage, action: "endpoint.delete"},
	"POST /endpoints/{id}/pause":        {needs: needsManage, action: "endpoint.update"},
	"POST /endpoints/{id}/resume":       {needs: needsManage, action: "endpoint.update"},
	"POST /endpoints/{id}/secret":       {needs: needsManage, action: "secret.read"},
	"POST /endpoints/{id}/rotate":       {needs: needsManage, action: "secret.rotate"},
	"POST /endpoints/{id}/activate":     {needs: needsManage, action: "secret.activate"},
	"POST /endpoints/{id}/test":         {needs: needsManage},
	"POST /endpoints/{id}/retry-failed": {needs: needsManage, action: "deliveries.retry"},
	"POST /endpoints/{id}/retry-now":    {needs: needsManage, action: "deliveries.retry_now"},
	"POST /endpoints/{id}/replay":       {needs: needsManage, body: "replay.since=1h", action: "replay.start"},
	"GET /endpoints/{id}/replay":        {needs: needsManage, query: "period=1h"},
	"GET /endpoints/{id}/recover":       {needs: needsManage},
	"POST /endpoints/{id}/recover":      {needs: needsManage, action: "endpoint.recover"},
	"GET /replays/{id}/cancel":          {needs: needsManage, id: "replay"},
	"GET /deliveries/retry":             {needs: needsManage, query: "delivery=ENDPOINT/1"},
	"POST /deliveries/retry":            {needs: needsManage, body: "delivery=ENDPOINT/1", action: "delivery.retry"},
	"GET /deliveries/{id}/{seq}/retry":  {needs: needsManage},
	"GET /deliveries/{id}/{seq}/skip":   {needs: needsManage},
	"POST /replays/{id}/cancel":         {needs: needsManage, id: "replay", action: "replay.cancel"},
	"POST /deliveries/{id}/{seq}/retry": {needs: needsManage, action: "delivery.retry"},
	"POST /deliveries/{id}/{seq}/skip":  {needs: needsManage, action: "delivery.skip"},

	"GET /hooks":                 {needs: needsMaster},
	"GET /hooks/new":             {needs: needsMaster},
	"POST /hooks/new":            {needs: needsMaster, body: "tenant=globex&url=SITE/new&type=POST_TRANSACTION", action: "hook.create"},
	"GET /hooks/{id}/edit":       {needs: needsMaster, id: "hook"},
	"POST /hooks/{id}/edit":      {needs: needsMaster, id: "hook", body: "name=edited", action: "hook.update"},
	"GET /hooks/{id}/delete":     {needs: needsMaster, id: "hook"},
	"POST /hooks/{id}/delete":    {needs: needsMaster, id: "hook", action: "hook.delete"},
	"GET /monitors":              {needs: needsMaster},
	"GET /monitors/new":          {needs: needsMaster},
	"POST /monitors/new":         {needs: needsMaster, body: monitorForm, action: "monitor.create"},
	"GET /monitors/{id}/edit":    {needs: needsMaster, id: "monitor"},
	"POST /monitors/{id}/edit":   {needs: needsMaster, id: "monitor", body: "description=edited", action: "monitor.update"},
	"GET /monitors/{id}/delete":  {needs: needsMaster, id: "monitor"},
	"POST /monitors/{id}/delete": {needs: needsMaster, id: "monitor", action: "monitor.delete"},

	"GET /events":       {needs: needsMaster},
	"GET /events/{seq}": {needs: needsMaster},
	"GET /set-aside":    {needs: needsMaster},
	"GET /audit":        {needs: needsMaster},
}
