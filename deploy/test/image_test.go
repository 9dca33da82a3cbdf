package deploy_test

import (
	"fmt"
	"path"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// inDockerfile returns what the pattern's first group matches in a line of the Dockerfile.
func inDockerfile(t *testing.T, pattern string) string {
	t.Helper()
	found := regexp.MustCompile(`(?m)` + pattern).FindStringSubmatch(readFile(t, "deploy/Dockerfile"))
	require.NotNil(t, found, pattern)
	return found[1]
}

func TestTheImageHasAVolumeAndTheBinaryBothOnItsPathAndWhereItWasReleased(t *testing.T) {
	assert.Equal(t, inDockerfile(t, `LEDGERHOOK_DATA_DIR=(\S+)`), inDockerfile(t, `^VOLUME (\S+)$`))
	assert.Equal(t, "/ledgerhook", inDockerfile(t, `^COPY --from=build \S+/bin/ledgerhook (\S+)$`))
	assert.Equal(t, `["/ledgerhook"]`, inDockerfile(t, `^ENTRYPOINT (.*)`))
	links := inDockerfile(t, `^RUN .*ln -s /ledgerhook (\S+)/ledgerhook$`)
	assert.Contains(t, strings.Split(inDockerfile(t, `^ENV PATH=(\S+)`), ":"), path.Clean(inDockerfile(t, `^COPY --from=build `+links+` (\S+)$`)))
}

// A composeFile has the fields that we use of the Compose format.
type composeFile struct {
	Name     string `json:"name"`
	Services map[string]struct {
		Image string `json:"image"`
		Build struct {
			Context    string `json:"context"`
			Dockerfile string `json:"dockerfile"`
		} `json:"build"`
		EnvFiles []struct {
			Path     string `json:"path"`
			Required bool   `json:"required"`
		} `json:"env_file"`
		Ports       []string `json:"ports"`
		Volumes     []string `json:"volumes"`
		Restart     string   `json:"restart"`
		GracePeriod string   `json:"stop_grace_period"`
		CapDrop     []string `json:"cap_drop"`
		SecurityOpt []string `json:"security_opt"`
	} `json:"services"`
	Volumes map[string]struct {
		Name string `json:"name"`
	} `json:"volumes"`
}

func TestComposeAndTheDocumentedDockerRunKeepTheDataAndLetRequestsFinish(t *testing.T) {
	compose := readObject[composeFile](t, "deploy/compose.yaml")
	service := compose.Services["ledgerhook"]
	command := regexp.MustCompile(`docker run (?:.*\\\n)*.*`).FindString(readFile(t, "docs/deployment.md"))
	assert.FileExists(t, path.Join(root, "deploy", service.Build.Context, service.Build.Dockerfile))
	assert.Contains(t, readFile(t, "deploy/.gitignore"), "/"+service.EnvFiles[0].Path+"\n", "the settings may have secrets")

	data := inDockerfile(t, `^VOLUME (\S+)$`)
	assert.Equal(t, []string{"data:" + data}, service.Volumes)
	assert.Contains(t, command, "-v "+compose.Volumes["data"].Name+":"+data)

	var ports []string
	for port := range strings.FieldsSeq(inDockerfile(t, `^EXPOSE (.*)`)) {
		ports = append(ports, "127.0.0.1:"+port+":"+port)
	}
	assert.Equal(t, ports, service.Ports)
	assert.Contains(t, command, "-p "+ports[0])

	seconds := *mustRender(t, prod).deployments[0].Spec.Template.Spec.TerminationGracePeriodSeconds
	grace, err := time.ParseDuration(service.GracePeriod)
	require.NoError(t, err)
	assert.Equal(t, time.Duration(seconds)*time.Second, grace)
	assert.Contains(t, command, fmt.Sprint("--stop-timeout ", seconds))
}
