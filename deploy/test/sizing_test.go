package deploy_test

import (
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
)

const gibibyte = 1 << 30

// A sizes is one row of the table in docs/sizing.md, in GiB.
type sizes struct{ log, server, account, volume, memory, index, balances, backups float64 }

// tableIn returns the cells of the table whose first title is given, as numbers. A cell that is a text is NaN.
func tableIn(t *testing.T, page, title string) (rows [][]float64) {
	t.Helper()
	_, table, found := strings.Cut(page, "\n| "+title+" |")
	require.True(t, found, title)
	table, _, _ = strings.Cut(table, "\n\n")
	for _, line := range strings.Split(table, "\n")[2:] {
		var row []float64
		for cell := range strings.SplitSeq(strings.Trim(line, "| "), " | ") {
			n, err := strconv.ParseFloat(strings.NewReplacer(",", "", " GiB", "").Replace(cell), 64)
			if err != nil {
				n = math.NaN()
			}
			row = append(row, n)
		}
		rows = append(rows, row)
	}
	return rows
}

// documentedSizes returns the rows by their events a second.
func documentedSizes(t *testing.T) map[float64]sizes {
	t.Helper()
	all := map[float64]sizes{}
	for _, row := range tableIn(t, readFile(t, "docs/sizing.md"), "Events a second") {
		require.Len(t, row, 9)
		all[row[0]] = sizes{log: row[1], server: row[2], account: row[3], volume: row[4], memory: row[5], index: row[6], balances: row[7], backups: row[8]}
	}
	require.Len(t, all, 3)
	return all
}

func inGiB(q *resource.Quantity) float64 { return float64(q.Value()) / gibibyte }

// settingInGiB returns a variable of the pod, which must be a size such as 20GiB.
func settingInGiB(t *testing.T, m *manifests, workload, name string) float64 {
	t.Helper()
	container := m.workloads()[workload].Spec.Containers[0]
	var text string
	for _, from := range container.EnvFrom {
		text = m.configMap(from.ConfigMapRef.Name)[name]
	}
	for _, variable := range container.Env {
		if variable.Name == name {
			text = variable.Value
		}
	}
	require.Regexp(t, `^\d+[MG]iB$`, text, "%s of %s", name, workload)
	return inGiB(new(resource.MustParse(strings.TrimSuffix(text, "B"))))
}

// localVolume returns the size of the pod's one emptyDir, which its request and its setting must repeat.
func localVolume(t *testing.T, m *manifests, workload, setting string) float64 {
	t.Helper()
	pod := m.workloads()[workload].Spec
	local := slices.DeleteFunc(slices.Clone(pod.Volumes), func(v corev1.Volume) bool { return v.EmptyDir == nil })
	require.Len(t, local, 1, workload)
	size := inGiB(local[0].EmptyDir.SizeLimit)
	assert.Equal(t, size, settingInGiB(t, m, workload, setting), setting)
	assert.Equal(t, size, inGiB(pod.Containers[0].Resources.Requests.StorageEphemeral()), "the request of %s", workload)
	return size
}

func natsVolume(m *manifests) float64 {
	return inGiB(m.statefulSets[0].Spec.VolumeClaimTemplates[0].Spec.Resources.Requests.Storage())
}

func sizesOf(t *testing.T, m *manifests, backups resource.Quantity) sizes {
	t.Helper()
	s := sizes{
		log:    settingInGiB(t, m, "ledgerhook-streams", "LEDGERHOOK_MAX_BYTES"),
		server: settingInGiB(t, m, "nats", "SERVER_LIMIT"), account: settingInGiB(t, m, "nats", "ACCOUNT_LIMIT"),
		volume: natsVolume(m), memory: inGiB(m.workloads()["nats"].Spec.Containers[0].Resources.Limits.Memory()),
		index:    localVolume(t, m, "ledgerhook-api", "LEDGERHOOK_INDEX_VOLUME_SIZE"),
		balances: localVolume(t, m, "ledgerhook-balance-monitor", "LEDGERHOOK_BALANCE_VOLUME_SIZE"),
		backups:  inGiB(&backups),
	}
	assert.Equal(t, s.memory*3/4, settingInGiB(t, m, "nats", "GOMEMLIMIT"))
	assert.Equal(t, s.volume, settingInGiB(t, m, "ledgerhook-api", "LEDGERHOOK_NATS_VOLUME_SIZE"))
	assert.Equal(t, s.memory, settingInGiB(t, m, "ledgerhook-api", "LEDGERHOOK_NATS_MEMORY_SIZE"))
	return s
}

func TestTheManifestsHaveTheSizesOfTheRowForAHundredEventsASecond(t *testing.T) {
	m := mustRender(t, everything)
	assert.Equal(t, documentedSizes(t)[100], sizesOf(t, m, backupClaim(t).Spec.Resources.Requests[corev1.ResourceStorage]))
	assert.Contains(t, readFile(t, "deploy/k8s/components/nats/nats.conf"), "max_file_store: $SERVER_LIMIT\n")
	assert.Contains(t, readFile(t, "deploy/k8s/components/nats/accounts.conf"), "{max_file: $ACCOUNT_LIMIT}")
	assert.Contains(t, readFile(t, "deploy/k8s/base/kustomization.yaml"), "LEDGERHOOK_RETENTION=720h\n")
	for name, pod := range m.workloads() {
		if name != "nats" {
			assert.Contains(t, readFile(t, "docs/sizing.md"), strings.TrimSuffix(pod.Spec.Containers[0].Resources.Limits.Memory().String(), "Mi")+" MiB of memory", name)
		}
	}
	small := mustRender(t, dev)
	assert.Equal(t, natsVolume(small), settingInGiB(t, small, "ledgerhook-api", "LEDGERHOOK_NATS_VOLUME_SIZE"))
}

func TestThePatchesInTheDocsGiveTheRowForAThousandEventsASecond(t *testing.T) {
	patches := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindStringSubmatch(readFile(t, "docs/sizing.md"))
	require.NotNil(t, patches)
	dir, err := filepath.EvalSymlinks(t.TempDir())
	require.NoError(t, err)
	base, err := filepath.Abs(everything)
	require.NoError(t, err)
	base, err = filepath.Rel(dir, base)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(filepath.Join(dir, "kustomization.yaml"), []byte("resources: ["+base+"]\n"+patches[1]), 0o600))
	backups := regexp.MustCompile(`patch pvc ledgerhook-backups .*"storage": "(\w+)"`).FindStringSubmatch(readFile(t, "docs/sizing.md"))
	require.NotNil(t, backups)
	assert.Equal(t, documentedSizes(t)[1000], sizesOf(t, mustRender(t, dir), resource.MustParse(backups[1])))
}

func TestEachRowFollowsFromTheBytesForEachEvent(t *testing.T) {
	data := tableIn(t, readFile(t, "docs/sizing.md"), "Data")
	require.Len(t, data, 5)
	const log, attempts, balances, index, local = 0, 1, 2, 3, 4
	const counted, onDisk, days = 1, 2, 3
	for rate, row := range documentedSizes(t) {
		level := func(column int, kinds ...int) (size float64) {
			for _, kind := range kinds {
				size += data[kind][column] * rate * 86400 * data[kind][days] / gibibyte
			}
			return size
		}
		roundsUp := func(what string, computed, documented float64) {
			assert.True(t, computed <= documented && documented <= computed*1.1+1, "%s at %v a second: %.1f is not rounded up to %v", what, rate, computed, documented)
		}
		roundsUp("the log limit", 1.5*level(counted, log), row.log)
		roundsUp("the server limit", 1.5*level(counted, log, attempts, balances), row.server)
		assert.Equal(t, 3*row.server, row.account)
		roundsUp("the NATS volume", 1.5*(level(counted, log, attempts)+level(onDisk, balances))+10, row.volume)
		roundsUp("the index", 1.5*level(onDisk, index), row.index)
		roundsUp("the balances' local store", 1.5*level(onDisk, local), row.balances)
		roundsUp("the backups", 8*level(onDisk, log, attempts, balances), row.backups)
		heap := (512<<20 + 128*2*600*rate + 320*1e6 + 2*rate*86400*data[balances][days]) / gibibyte
		assert.Equal(t, math.Exp2(math.Ceil(math.Log2(3*heap))), row.memory, "the memory at %v a second", rate)
	}
}

func TestTheAPIPodsMayReadEachNodesMonitoringPort(t *testing.T) {
	m := mustRender(t, prod)
	assert.Contains(t, m.workloads()["ledgerhook-api"].Spec.Containers[0].Env,
		corev1.EnvVar{Name: "LEDGERHOOK_NATS_MONITOR_URL", Value: "http://nats-0.nats:8222,http://nats-1.nats:8222,http://nats-2.nats:8222"})
	var allowed []string
	for _, policy := range m.policies {
		own := strings.Join(selected(t, m, &policy.Spec.PodSelector), " ")
		for _, rule := range policy.Spec.Egress {
			if len(rule.Ports) > 0 && rule.Ports[0].Port.IntValue() == 8222 {
				allowed = append(allowed, "out: "+own+" to "+strings.Join(selected(t, m, rule.To[0].PodSelector), " "))
			}
		}
		for _, rule := range policy.Spec.Ingress {
			if len(rule.Ports) > 0 && rule.Ports[0].Port.IntValue() == 8222 {
				allowed = append(allowed, "in: "+strings.Join(selected(t, m, rule.From[0].PodSelector), " ")+" to "+own)
			}
		}
	}
	assert.ElementsMatch(t, []string{"out: ledgerhook-api to nats", "in: ledgerhook-api to nats"}, allowed)
}
