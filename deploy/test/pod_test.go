package deploy_test

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"time"

	"github.com/stretchr/testify/require"
	corev1 "k8s.io/api/core/v1"
)

// A pod is a template's container, run as a process on a loopback address of its own.
type pod struct {
	c         *cluster
	name, ip  string
	workload  string
	spec      corev1.PodSpec
	args, env []string
	log       string
	// disk is nil unless the pod is a node whose volume has a file system of its own.
	disk *disk

	cmd    *exec.Cmd
	exited chan struct{}
}

// prepare does what the kubelet would. It changes addresses and paths, and nothing else.
func (p *pod) prepare() {
	t, container := p.c.t, p.spec.Containers[0]
	dir := filepath.Join(p.c.dir, p.name)
	p.log = dir + ".log"
	changes := append([]string{"0.0.0.0:", p.ip + ":"}, p.c.addresses...)
	for _, mount := range container.VolumeMounts {
		changes = append(changes, mount.MountPath, dir+mount.MountPath)
	}
	local := strings.NewReplacer(changes...).Replace
	for _, mount := range container.VolumeMounts {
		require.NoError(t, os.MkdirAll(local(mount.MountPath), 0o700))
		for _, volume := range p.spec.Volumes {
			if volume.Name == mount.Name && volume.ConfigMap != nil {
				for name, text := range p.c.configMap(volume.ConfigMap.Name) {
					require.NoError(t, os.WriteFile(filepath.Join(local(mount.MountPath), name), []byte(local(text)), 0o600))
				}
			}
		}
	}
	for name, value := range p.variables() {
		p.env = append(p.env, name+"="+local(value))
	}
	p.args = []string{filepath.Join(binaries(t), cmp.Or(strings.Join(container.Command, " "), "ledgerhook"))}
	for _, arg := range container.Args {
		p.args = append(p.args, local(arg))
	}
}

func (p *pod) variables() map[string]string {
	values, container := map[string]string{}, p.spec.Containers[0]
	for _, from := range container.EnvFrom {
		require.NotEmpty(p.c.t, p.c.configMap(from.ConfigMapRef.Name))
		maps.Copy(values, p.c.configMap(from.ConfigMapRef.Name))
	}
	for _, variable := range container.Env {
		switch from := variable.ValueFrom; {
		case from == nil:
			values[variable.Name] = regexp.MustCompile(`\$\(\w+\)`).ReplaceAllStringFunc(variable.Value, func(reference string) string {
				return cmp.Or(values[strings.Trim(reference, "$()")], reference)
			})
		case from.SecretKeyRef != nil:
			value, found := p.c.secret(from.SecretKeyRef.Name, from.SecretKeyRef.Key)
			require.True(p.c.t, found || isOptional(from.SecretKeyRef), variable.Name)
			values[variable.Name] = value
		default:
			require.Equal(p.c.t, "metadata.name", from.FieldRef.FieldPath)
			values[variable.Name] = p.name
		}
	}
	return values
}

func (p *pod) start() {
	log, err := os.OpenFile(p.log, os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o600)
	require.NoError(p.c.t, err)
	defer log.Close()
	cmd, exited := exec.CommandContext(p.c.t.Context(), p.args[0], p.args[1:]...), make(chan struct{})
	cmd.Env, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = p.env, log, log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	require.NoError(p.c.t, cmd.Start())
	p.cmd, p.exited = cmd, exited
	go func() {
		defer close(exited)
		_ = cmd.Wait() // its state has the result
	}()
}

func (p *pod) signal(s syscall.Signal) { require.NoError(p.c.t, p.cmd.Process.Signal(s), p.name) }

func (p *pod) ended() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

func (p *pod) endOfLog() []byte {
	text, _ := os.ReadFile(p.log)
	return text[max(len(text)-1200, 0):]
}

func (p *pod) kill() {
	p.signal(syscall.SIGKILL)
	<-p.exited
}

// restart kills the process, unless it has ended, and starts another.
func (p *pod) restart() {
	if !p.ended() {
		p.kill()
	}
	p.start()
}

// stop ends it as a rollout would, within its grace period.
func (p *pod) stop() {
	if p.workload == "nats" {
		p.signal(syscall.SIGUSR2)
	} else {
		p.signal(syscall.SIGTERM)
	}
	within(p.c.t, time.Duration(*p.spec.TerminationGracePeriodSeconds)*time.Second, p.name+" to stop", p.ended)
	require.True(p.c.t, p.cmd.ProcessState.Success(), p.name)
}

func (p *pod) get(port, path string) (body string, ok bool) {
	status, _, text := p.c.request(http.MethodGet, fmt.Sprintf("http://%s:%d%s", p.ip, portOf(&p.spec.Containers[0], port), path), "")
	return text, status == http.StatusOK
}

func (p *pod) passes(probe *corev1.Probe) bool {
	_, ok := p.get(probe.HTTPGet.Port.StrVal, probe.HTTPGet.Path)
	return ok
}

func (p *pod) waitUntilReady() {
	container := p.spec.Containers[0]
	for _, probe := range []*corev1.Probe{container.StartupProbe, container.ReadinessProbe, container.LivenessProbe} {
		within(p.c.t, 2*time.Minute, p.name+" to be ready", func() bool {
			if p.ended() {
				p.c.t.Fatalf("%s has ended:\n%s", p.name, p.endOfLog())
			}
			return probe == nil || p.passes(probe)
		})
	}
}

// request has the status 0, and the error as its body, if it fails.
func (c *cluster) request(method, url, body string, headers ...string) (status int, header http.Header, text string) {
	request, err := http.NewRequestWithContext(c.t.Context(), method, url, strings.NewReader(body))
	if err != nil {
		return 0, nil, err.Error()
	}
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	answer, err := c.http.Do(request)
	if err != nil {
		return 0, nil, err.Error()
	}
	defer answer.Body.Close()
	read, err := io.ReadAll(answer.Body)
	if err != nil {
		return 0, nil, err.Error()
	}
	return answer.StatusCode, answer.Header, string(read)
}
