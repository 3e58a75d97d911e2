# The gateway in a container: docs/deployment.md, "Containers".
services:
  sgw:
    image: localhost/sgw:0.1.0
    container_name: sgw
    restart: on-failure
    network_mode: host
    read_only: true
    cap_drop: [ALL]
    cap_add: [NET_ADMIN, NET_RAW, BPF, PERFMON, SYS_ADMIN, SYS_NICE]
    devices:
      - /dev/net/tun
    volumes:
      - /etc/sgw:/etc/sgw:ro
      - /var/lib/sgw:/var/lib/sgw
