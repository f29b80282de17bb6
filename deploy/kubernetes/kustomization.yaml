# docs/deploy.md has the steps, and the three secrets that these expect.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - root.yaml
  - edge.yaml
  - edge-addresses.yaml
images:
  - name: ringhaul
    newName: registry.example/ringhaul
    newTag: 0.1.0
configMapGenerator:
  - name: ringhaul-files
    files: [hub.toml, admit.sh]
  - name: ringhaul-env
    literals:
      # Each edge advertises POD.EDGE_DOMAIN:9000. See edge-addresses.yaml.
      - EDGE_DOMAIN=hub.example
      - RINGHAUL_CONFIG=/etc/ringhaul/files/hub.toml
      - RINGHAUL_TLS_CERT_FILE=/etc/ringhaul/tls/tls.crt
      - RINGHAUL_TLS_KEY_FILE=/etc/ringhaul/tls/tls.key
      # The hubs share one self-signed certificate, so it is its own authority.
      - RINGHAUL_TLS_CA_FILE=/etc/ringhaul/tls/tls.crt
