// Package deploy_test tests the manifests, the Tiltfile and the release archives.
//
// It imports nothing of the product, which it knows only as a binary.
package deploy_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	appsv1 "k8s.io/api/apps/v1"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	policyv1 "k8s.io/api/policy/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/json"
	"sigs.k8s.io/kustomize/api/krusty"
	"sigs.k8s.io/kustomize/kyaml/filesys"
	"sigs.k8s.io/kustomize/kyaml/yaml"
)

const (
	root = "../.."
	dev  = root + "/deploy/k8s/overlays/dev"
	prod = root + "/deploy/k8s/overlays/prod"
	// everything is prod with each optional component.
	everything = "testdata/everything"
)

// A custom resource is decoded against the fields that we use of it.
type custom[Spec any] struct {
	metav1.TypeMeta
	Metadata metav1.ObjectMeta `json:"metadata"`
	Spec     Spec              `json:"spec"`
}

type scaledObject struct {
	Target struct {
		Name string `json:"name"`
	} `json:"scaleTargetRef"`
	Min      int `json:"minReplicaCount"`
	Max      int `json:"maxReplicaCount"`
	Triggers []struct {
		Type     string            `json:"type"`
		Metadata map[string]string `json:"metadata"`
	} `json:"triggers"`
}

type podMonitor struct {
	Selector  metav1.LabelSelector `json:"selector"`
	Endpoints []struct {
		Port string `json:"port"`
		Path string `json:"path"`
	} `json:"podMetricsEndpoints"`
}

type ruleGroups struct {
	Groups []struct {
		Name  string `json:"name"`
		Rules []struct {
			Alert       string            `json:"alert"`
			Expr        string            `json:"expr"`
			For         string            `json:"for"`
			Labels      map[string]string `json:"labels"`
			Annotations map[string]string `json:"annotations"`
		} `json:"rules"`
	} `json:"groups"`
}

type manifests struct {
	namespaces   []corev1.Namespace
	configMaps   []corev1.ConfigMap
	secrets      []corev1.Secret
	services     []corev1.Service
	deployments  []appsv1.Deployment
	statefulSets []appsv1.StatefulSet
	jobs         []batchv1.Job
	cronJobs     []batchv1.CronJob
	claims       []corev1.PersistentVolumeClaim
	budgets      []policyv1.PodDisruptionBudget
	policies     []networkingv1.NetworkPolicy
	ingresses    []networkingv1.Ingress
	roles        []rbacv1.Role
	bindings     []rbacv1.RoleBinding
	scalers      []custom[scaledObject]
	monitors     []custom[podMonitor]
	rules        []custom[ruleGroups]
}

func into[T any](list *[]T) func([]byte) error {
	return func(text []byte) error {
		var object T
		unknown, err := json.UnmarshalStrict(text, &object)
		if *list = append(*list, object); len(unknown) > 0 {
			return unknown[0]
		}
		return err
	}
}

// render builds a kustomization, and fails on a kind or a field that is not known.
func render(dir string) (*manifests, error) {
	resources, err := krusty.MakeKustomizer(krusty.MakeDefaultOptions()).Run(filesys.MakeFsOnDisk(), dir)
	if err != nil {
		return nil, err
	}
	m := new(manifests)
	decoders := map[string]func([]byte) error{
		"v1 Namespace": into(&m.namespaces), "v1 ConfigMap": into(&m.configMaps), "v1 Secret": into(&m.secrets), "v1 Service": into(&m.services),
		"apps/v1 Deployment": into(&m.deployments), "apps/v1 StatefulSet": into(&m.statefulSets), "batch/v1 Job": into(&m.jobs),
		"batch/v1 CronJob": into(&m.cronJobs), "v1 PersistentVolumeClaim": into(&m.claims),
		"policy/v1 PodDisruptionBudget": into(&m.budgets), "networking.k8s.io/v1 NetworkPolicy": into(&m.policies),
		"keda.sh/v1alpha1 ScaledObject": into(&m.scalers), "monitoring.coreos.com/v1 PodMonitor": into(&m.monitors),
		"monitoring.coreos.com/v1 PrometheusRule": into(&m.rules), "networking.k8s.io/v1 Ingress": into(&m.ingresses),
		"rbac.authorization.k8s.io/v1 Role": into(&m.roles), "rbac.authorization.k8s.io/v1 RoleBinding": into(&m.bindings),
	}
	for _, r := range resources.Resources() {
		decode := decoders[r.GetApiVersion()+" "+r.GetKind()]
		if decode == nil {
			return nil, fmt.Errorf("%s is of no known kind", r.CurId())
		}
		text, err := r.MarshalJSON()
		if err == nil {
			err = decode(text)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", r.CurId(), err)
		}
	}
	return m, nil
}

func mustRender(t *testing.T, dir string) *manifests {
	t.Helper()
	m, err := render(dir)
	require.NoError(t, err)
	return m
}

// readObject decodes a file that no overlay includes, and fails on a field that is not known.
func readObject[T any](t *testing.T, path string) T {
	t.Helper()
	node, err := yaml.Parse(readFile(t, path))
	require.NoError(t, err)
	text, err := node.MarshalJSON()
	require.NoError(t, err)
	var objects []T
	require.NoError(t, into(&objects)(text), path)
	return objects[0]
}

func backupClaim(t *testing.T) corev1.PersistentVolumeClaim {
	t.Helper()
	return readObject[corev1.PersistentVolumeClaim](t, "deploy/k8s/components/backup/claim.yaml")
}

// workloads returns every pod template, by the name of its owner.
func (m *manifests) workloads() map[string]corev1.PodTemplateSpec {
	all := map[string]corev1.PodTemplateSpec{}
	for _, d := range m.deployments {
		all[d.Name] = d.Spec.Template
	}
	for _, s := range m.statefulSets {
		all[s.Name] = s.Spec.Template
	}
	for _, j := range m.jobs {
		all[j.Name] = j.Spec.Template
	}
	for _, j := range m.cronJobs {
		all[j.Name] = j.Spec.JobTemplate.Spec.Template
	}
	return all
}

func (m *manifests) configMap(name string) map[string]string {
	for _, c := range m.configMaps {
		if c.Name == name {
			return c.Data
		}
	}
	return nil
}

func (m *manifests) secret(name, key string) (value string, found bool) {
	for _, s := range m.secrets {
		if data, ok := s.Data[key]; ok && (s.Name == name || strings.HasPrefix(s.Name, name+"-")) { // a generated one has a hash
			return string(data), true
		}
	}
	return "", false
}
